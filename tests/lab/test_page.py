"""The live page, in a headless Chromium."""

import pytest
from playwright.sync_api import expect, sync_playwright

from qoslab import Client
from tests.controller.api.test_access import ACCESS, TOKENS
from tests.controller.api.test_routes import Backend
from tests.support.lab import running
from tests.support.served import served
from tests.support.tools import need

SLY = "<img src=x onerror=alert(1)>"
NETWORK = f"""
name: <b>bold</b>
links:
  - {{ends: [A, B], capacity: 5M, area: 1}}
  - {{ends: [B, C], capacity: 5M}}
  - {{ends: [A, "{SLY}"], capacity: 4M, area: 1}}
  - {{ends: ["{SLY}", C], capacity: 4M}}
hosts: [{{name: alice, switch: A}}, {{name: <i>bob</i>, switch: C}}]
"""
expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        path = need("chromium", "chromium-browser", "google-chrome")
        browser = playwright.chromium.launch(executable_path=path)
        page, problems = browser.new_page(viewport={"width": 1400, "height": 950}), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1") or problems.append(r.url))
        yield page
        browser.close()
    assert problems == []


def test_reserve_see_the_path_cut_a_link_and_see_it_move_all_by_keyboard(page, tmp_path):
    (tmp_path / "net.yaml").write_text(NETWORK)
    with running(tmp_path / "net.yaml") as lab:
        page.goto(lab.lab.status.api)
        rows, events = page.locator("#reservations"), page.locator("#events")
        expect(page.locator("#more")).to_have_text("There are no reservations.")
        for key in ("Tab", "Tab", "Tab", "9", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#answer")).to_contain_text("at most 4.5 Mbit/s would fit")
        for key in ("Backspace", "2", "Enter"):
            page.keyboard.press(key)
        (flow,) = wait_for_row(lab, rows, "→ B ")
        expect(page.locator("#map .label")).to_have_text([str(label) for label in flow.labels])

        page.get_by_role("button", name="Cut").press("Enter")  # A to B is the first link
        wait_for_row(lab, rows, f"→ {SLY} ")
        expect(events).to_contain_text("rerouted")
        expect(page.locator("#map .wire.down")).to_have_count(2)
        assert lab.pings("A", "C")
        assert lab.queues("A", SLY)["ef"].packets
        expect(page.locator("h1")).to_have_text("qoslab <b>bold</b>")
        assert page.locator("img, i, h1 b").count() == 0

        page.get_by_role("button", name="Restore").press("Enter")
        expect(page.locator("#map .wire.down")).to_have_count(0)
        page.get_by_role("button", name="Release").press("Enter")
        expect(page.locator("#more")).to_have_text("There are no reservations.")


def test_the_page_asks_for_a_token_once(page):
    with served(Backend(), ACCESS) as port:
        page.goto(f"http://127.0.0.1:{port}")
        token = page.get_by_label("Token")
        token.fill("mistyped")
        token.press("Enter")
        expect(page.locator("#refused")).to_be_visible()
        token.fill(TOKENS["acme"])
        token.press("Enter")
        expect(page.locator("#more")).to_have_text("There are no reservations.")
        with page.expect_response("**/v1/events"):
            page.reload()
        page.get_by_role("button", name="Reserve").click()
        expect(page.locator("#reservations")).to_contain_text("(acme)")
        expect(page.locator("#events")).to_contain_text("admitted")
        expect(token).to_be_hidden()
        page.close()


def test_a_reservation_shows_its_bound_or_that_it_has_none(page):
    with served(Backend()) as port:
        page.goto(f"http://127.0.0.1:{port}")
        expect(page.locator("#more")).to_have_text("There are no reservations.")
        page.get_by_label("Mbit/s", exact=True).fill("0.1")
        page.get_by_label("Max delay").fill("200")
        page.get_by_role("button", name="Reserve").click()
        expect(page.locator("#reservations")).to_contain_text("not proven")
        page.get_by_label("Match").fill("udp")
        page.get_by_label("Burst").fill("1600")
        page.get_by_role("button", name="Reserve").click()
        expect(page.locator("#reservations tr")).to_have_count(2)
        bound_ms = Client(f"http://127.0.0.1:{port}").reservations()[1].delay_bound_ms
        expect(page.locator("#reservations")).to_contain_text(f"{bound_ms:g} ms")
        page.close()


def wait_for_row(lab, rows, text):
    expect(rows).to_contain_text(text)
    return lab.client.reservations()[0]


def test_no_two_of_fifty_switches_overlap(page):
    with running("waxman:50") as lab:
        page.goto(lab.lab.status.api)
        expect(page.locator("#map .wire")).to_have_count(2 * len(lab.topology.links))
        boxes = page.locator("#map rect").evaluate_all(
            "all => all.map(r => r.getBoundingClientRect())"
        )
    overlapping = [
        (a, b)
        for n, a in enumerate(boxes)
        for b in boxes[:n]
        if min(a["right"], b["right"]) > max(a["left"], b["left"])
        and min(a["bottom"], b["bottom"]) > max(a["top"], b["top"])
    ]
    assert (len(boxes), overlapping) == (50, [])
    assert min(box["height"] for box in boxes) >= 16
