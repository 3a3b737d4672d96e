"""The live page, in a headless Chromium. Only the lesson needs a lab."""

import itertools
import math
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from qoslab import Client
from tests.support.backend import ACCESS, TOKENS, Backend
from tests.support.flows import flows_without_a_lab
from tests.support.lab import eventually, running
from tests.support.served import served
from tests.support.tools import need

NOTHING_RESERVED = "You have reserved nothing yet"
QUEUED_MS = 50  # about half of what the flood's full queue adds
SLY = "<img src=x onerror=alert(1)>"
NETWORK = f"""
name: <b>bold</b>
links:
  - {{ends: [A, "{SLY}"], capacity: 4M, area: 1}}
  - {{ends: ["{SLY}", C], capacity: 4M}}
hosts: [{{name: alice, switch: A}}, {{name: <i>bob</i>, switch: C}}]
"""
COAST = """graph [
  node [ id 0 label "north" Longitude 10 Latitude 60 ]
  node [ id 1 label "west" Longitude -5 Latitude 50 ]
  node [ id 2 label "east" Longitude 25 Latitude 48 ]
  node [ id 3 label "south" Longitude 8 Latitude 40 ]
  node [ id 4 label "twin" Longitude 8 Latitude 40 ]
  node [ id 5 label "nowhere" ]
  edge [ source 0 target 3 ] edge [ source 3 target 1 ] edge [ source 1 target 5 ]
  edge [ source 5 target 2 ] edge [ source 3 target 4 ]
]"""
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        path = need("chromium", "chromium-browser", "google-chrome")
        yield (browser := playwright.chromium.launch(executable_path=path))
        browser.close()


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(viewport={"width": 1400, "height": 950}), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1") or problems.append(r.url))
    yield page
    page.close()
    assert problems == []


def visit(page, port):
    page.goto(f"http://127.0.0.1:{port}")
    expect(page.locator("#more")).to_contain_text(NOTHING_RESERVED)


def press(page, name):
    page.get_by_role("button", name=name).press("Enter")


def charted(page, chart):
    """The latest value of each line, as a screen reader is told it."""
    words = page.locator(f"#{chart}-chart > svg").get_attribute("aria-label")
    return {name: float(n) for name, n in re.findall(r"(\w[\w ]*) ([\d.]+)(?:,|$)", words)}


def cell(page, table, row_text, heading):
    headings = page.locator(f"table:has(#{table}) th").all_text_contents()
    row = page.locator(f"#{table} tr", has_text=row_text)
    return row.locator("td").nth(headings.index(heading))


def boxes(page, selector):
    return page.locator(selector).evaluate_all("all => all.map(e => e.getBoundingClientRect())")


def centres(page):
    found = page.locator("#map circle").evaluate_all(
        "all => all.map(e => [e.textContent, [e.cx.baseVal.value, e.cy.baseVal.value]])"
    )
    return dict(found)


def test_the_lesson_a_call_suffers_in_a_flood_is_reserved_and_survives_a_cut(page, request):
    picture, max_delay_ms = request.config.getoption("--picture"), 150
    send = page.get_by_role("form", name="Send traffic")
    loss, mos = (("flows", "g711", heading) for heading in ("Loss", "MOS"))

    def linger(seconds):
        if picture:  # so that the lesson fills the charts
            page.wait_for_timeout(1000 * seconds)

    def keeps_its_bound():
        (reservation,) = lab.client.reservations()[0]
        delay = charted(page, "delay")
        bound_ms = pytest.approx(reservation.delay_bound_ms or 0, rel=0.005)
        return delay.get("proven bound") == bound_ms and (
            delay.get("peak", math.inf) < delay["proven bound"] <= max_delay_ms
        )

    def reserved_packets(*arc):
        queues = lab.queues(*arc)
        return sum(queues[name].packets for name in queues.keys() - {"be", "control"})

    with running("hbb-example") as lab:
        if picture:
            page.set_viewport_size({"width": 1480, "height": 1000})
        page.goto(lab.lab.status.api)
        expect(page.locator("#no-flows")).to_contain_text("Start a flood")
        page.get_by_label("Direction").select_option("I → L")
        press(page, "Start call")
        expect(cell(page, *mos)).to_have_text(re.compile(r"4\.\d"))
        linger(14)

        send.get_by_label("From").select_option("h9")  # on I
        send.get_by_label("Flood").fill("2")
        press(page, "Start flood")
        eventually(lambda: charted(page, "delay").get("mean", 0) > QUEUED_MS, "a full queue")
        expect(cell(page, *mos)).to_have_text(re.compile(r"[12]\.\d"))
        expect(page.locator("#map .mark", has_text="▼")).not_to_have_count(0)
        linger(14)

        press(page, "Reserve… g711")
        page.keyboard.type(f"{max_delay_ms}\n")
        expect(page.locator("#answer")).to_contain_text("The delay is at most")
        eventually(lambda: charted(page, "delay").get("mean", math.inf) < QUEUED_MS, "recovery")
        eventually(keeps_its_bound, "the proven bound")
        expect(cell(page, *loss)).to_have_text("0%")
        expect(cell(page, *mos)).to_have_text(re.compile(r"4\.\d"))
        expect(cell(page, "flows", "flood", "Loss")).to_have_text(re.compile(r"[1-9]\d%"))
        expect(cell(page, "reservations", "udp:5004", "Carried")).to_have_text(
            re.compile(r"8\d(\.\d)? kbit/s")
        )
        expect(cell(page, "reservations", "udp:5004", "Policed packets")).to_have_text(
            re.compile(r"^\d+$")
        )
        (before,) = lab.client.reservations()[0]
        expect(page.locator("#map .label")).to_have_text([str(label) for label in before.labels])
        linger(14)

        assert "DE" in "".join(before.path)
        page.get_by_label("Direction").select_option("D → E")
        press(page, "Cut")
        expect(page.locator("#events")).to_contain_text("rerouted")
        expect(page.locator("#map .wire.down")).to_have_count(2)
        expect(cell(page, "reservations", "udp:5004", "Path")).to_contain_text("D, F")
        eventually(lambda: reserved_packets("D", "F") > 100, "the call on its new path")
        eventually(keeps_its_bound, "the bound of the new path")
        expect(cell(page, *loss)).to_have_text("0%")
        if picture:
            page.get_by_label("Direction").select_option("I → L")
            linger(12)
            page.screenshot(path=picture)
            page.get_by_label("Direction").select_option("D → E")

        press(page, "Restore")
        expect(page.locator("#map .wire.down")).to_have_count(0)
        press(page, "Release")
        expect(page.locator("#more")).to_contain_text(NOTHING_RESERVED)
        for kind in "flood", "g711":
            press(page, f"Stop {kind}")
            expect(cell(page, "flows", kind, "Time left")).to_have_text("ended")
        eventually(lambda: not busy_queues(lab), "the traffic to end")


def busy_queues(lab):
    queues = (queue for link in lab.client.links() for queue in link.queues)
    return [queue for queue in queues if queue.name != "control" and queue.carried_bps > 10_000]


@pytest.mark.untimed
def test_names_stay_text(page, tmp_path):
    (tmp_path / "net.yaml").write_text(NETWORK)
    backend = Backend(tmp_path / "net.yaml")
    with served(backend, flows=flows_without_a_lab(backend.topology)[0].obey) as port:
        visit(page, port)
        press(page, "Start call")
        press(page, "Reserve… g711")
        page.keyboard.press("Enter")
        expect(page.locator("#reservations")).to_contain_text(SLY)
        expect(page.locator("#flows")).to_contain_text("<i>bob</i>")
        expect(page.locator("h1")).to_have_text("qoslab <b>bold</b>")
        expect(page.locator("#map .host-name")).to_have_count(2)  # both are at the map's sides
        assert page.locator("img, i, h1 b").count() == 0
        page.close()


@pytest.mark.untimed
def test_the_page_asks_for_a_token_once_and_a_tenant_cannot_send(page):
    backend = Backend()
    with served(backend, ACCESS, flows_without_a_lab(backend.topology)[0].obey) as port:
        page.goto(f"http://127.0.0.1:{port}")
        token = page.get_by_label("Token")
        token.fill("mistyped")
        token.press("Enter")
        expect(page.locator("#refused")).to_be_visible()
        token.fill(TOKENS["acme"])
        token.press("Enter")
        expect(page.locator("#no-traffic")).to_contain_text("needs the operator's token")
        expect(page.locator("#send")).to_be_hidden()
        with page.expect_response("**/v1/events"):
            page.reload()
        press(page, "Reserve")
        expect(page.locator("#reservations")).to_contain_text("(acme)")
        expect(page.locator("#events")).to_contain_text("admitted")
        expect(token).to_be_hidden()
        page.close()


@pytest.mark.untimed
def test_the_page_says_that_it_is_loading_and_outside_a_lab_that_it_cannot_send(page):
    with served(Backend()) as port:
        page.route("**/v1/topology", lambda route: route.abort())
        page.goto(f"http://127.0.0.1:{port}")
        expect(page.locator("#loading")).to_contain_text("Trying again")
        expect(page.locator("main")).to_be_hidden()
        page.unroute("**/v1/topology")
        expect(page.locator("#no-traffic")).to_contain_text("does not run in a lab")
        expect(page.locator("#loading:visible, #send:visible, .of-flows:visible")).to_have_count(0)
        page.close()


@pytest.mark.untimed
def test_the_form_refuses_tries_and_reserves_with_or_without_a_bound(page):
    with served(Backend()) as port:
        visit(page, port)
        client, answer = Client(f"http://127.0.0.1:{port}"), page.locator("#answer")
        form = page.get_by_role("form", name="Reserve")
        submit = form.get_by_role("button")
        form.get_by_label("Rate").fill("9")
        submit.click()
        expect(answer).to_contain_text("at most 6 Mbit/s would fit")

        form.get_by_label("Rate").fill("0.1")
        form.get_by_label("Max delay").fill("200")
        form.get_by_label("Dry run").check()
        submit.click()
        expect(answer).to_contain_text("it would be admitted")
        expect(page.locator("#map .chosen")).to_have_count(1)
        assert client.reservations() == []

        form.get_by_label("Dry run").uncheck()
        submit.click()
        expect(page.locator("#reservations")).to_contain_text("not proven")

        form.get_by_label("Match").fill("udp")
        form.get_by_label("Profile").select_option("g729")
        form.get_by_label("Burst").fill("300")
        form.get_by_label("Priority").select_option("2")
        form.get_by_label("Duration").fill("600")
        submit.click()
        expect(page.locator("#reservations tr")).to_have_count(2)
        made = client.reservations()[1]
        assert (made.rate_bps, made.burst_bytes, made.priority) == (29_600, 300, 2)
        assert made.end_at_s is not None
        expect(page.locator("#reservations")).to_contain_text(f"{made.delay_bound_ms:g} ms")
        page.close()


@pytest.mark.untimed
def test_switches_stand_at_their_coordinates(page, tmp_path):
    (tmp_path / "coast.gml").write_text(COAST)
    with served(Backend(tmp_path / "coast.gml")) as port:
        visit(page, port)
        at = centres(page)
        page.close()
    assert math.dist(at.pop("twin"), at["south"]) > 20
    assert sorted(at, key=lambda name: at[name][1]) == ["north", "west", "nowhere", "east", "south"]
    assert at["west"][0] < at["south"][0] < at["east"][0]


@pytest.mark.untimed
def test_a_hundred_switches_do_not_overlap_and_zooming_moves_them_apart(page):
    def overlap(a, b):
        return all(
            min(a[end], b[end]) > max(a[start], b[start])
            for start, end in (("left", "right"), ("top", "bottom"))
        )

    with served(Backend("waxman:100")) as port:
        visit(page, port)
        circles, names = boxes(page, "#map circle"), boxes(page, "#map .switch-name")
        assert (len(circles), len(boxes(page, "#map .host"))) == (100, 100)
        assert len(names) > 90
        assert not any(itertools.starmap(overlap, itertools.combinations(circles + names, 2)))

        fitted = centres(page)
        press(page, "Zoom in")
        zoomed = centres(page)
        assert math.dist(zoomed["s1"], zoomed["s2"]) == pytest.approx(
            1.5 * math.dist(fitted["s1"], fitted["s2"]), rel=0.001
        )
        page.mouse.move(400, 300)
        page.mouse.down()
        page.mouse.move(450, 300)
        page.mouse.up()
        assert centres(page)["s1"][0] == pytest.approx(zoomed["s1"][0] + 50, abs=0.01)
        press(page, "Fit")
        assert centres(page) == fitted

        page.set_viewport_size({"width": 400, "height": 800})
        page.wait_for_function("() => document.documentElement.scrollWidth <= 400")
        page.close()
