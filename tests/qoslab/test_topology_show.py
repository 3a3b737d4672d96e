import pytest
from PIL import Image

from tests.support.cli import json_lines, qoslab
from tests.support.samples import SAMPLES

NETWORK = "links:\n  - {ends: [New York, B], capacity: 8M, delay: 1.5ms, loss: 0.1%, area: 1}\n"


def test_json_has_a_line_for_each_network(tmp_path):
    (path := tmp_path / "net.yaml").write_text(NETWORK)
    mine, ring = json_lines(qoslab("topology", "show", path, "ring:3", "--json"))
    assert (mine["name"], mine["switches"]) == ("net", ["New York", "B"])
    link = {"ends": ["New York", "B"], "capacity_bps": 8_000_000, "delay_ms": 1.5, "area": 1}
    assert link.items() <= mine["links"][0].items()
    assert (ring["name"], len(ring["links"]), ring["notes"]) == ("ring:3", 3, [])


def test_the_table_has_the_users_names_and_units(tmp_path):
    (path := tmp_path / "net.yaml").write_text(NETWORK)
    shown = " ".join(qoslab("topology", "show", path).stdout.split())
    assert shown.startswith("net: 2 switches, 1 link, 2 hosts, ")
    assert "New York B 8 Mbit/s 1.5 ms 0.1% 1" in shown


def test_a_bad_network_exits_2():
    assert "give a size from 3" in qoslab("topology", "show", "ring:2", code=2).stderr


def test_a_custom_file_prints_nothing_among_the_json():
    words = "--custom", SAMPLES / "campus.py", "--topo", "campus,6", "--json"
    (campus,) = json_lines(qoslab("topology", "show", *words))
    assert campus["links"][0]["capacity_bps"] == 6_000_000


def test_an_export_can_be_piped_back_in(tmp_path):
    words = "topology", "show", SAMPLES / "hills.txt", "--scale", "10M", "--areas", 2
    (shown,) = json_lines(qoslab(*words, "--json", "--export", tmp_path / "hills.yaml"))
    printed = qoslab(*words, "--export", "-").stdout
    assert printed == (tmp_path / "hills.yaml").read_text()
    (again,) = json_lines(qoslab("topology", "show", "/dev/stdin", "--json", input=printed))
    assert again | {"notes": []} == shown | {"notes": []}


@pytest.mark.parametrize("name", [SAMPLES / "coast.gml", "grid:3"], ids=["places", "none"])
def test_the_picture_shows_the_areas_in_colour(tmp_path, name):
    qoslab("topology", "show", name, "--areas", 2, "--picture", tmp_path / "net.png")
    with Image.open(tmp_path / "net.png") as image:
        drawing = image.convert("RGB").crop((0, 150, image.width, image.height))  # not the legend
        colours = drawing.getcolors(2**24)
    assert sum(pixels for pixels, (red, _, blue) in colours if blue > red + 100) > 200


def test_names_in_a_picture_stay_text(tmp_path):
    (tmp_path / "a.csv").write_text("src,dst\n$\\frac{$,東京\nlone,lone", encoding="utf-8")
    done = qoslab("topology", "show", "a.csv", "--picture", "a.svg", cwd=tmp_path)
    assert done.stderr == "wrote a.svg\n"
    assert "$\\frac{$" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["net.yaml", "--export", "./net.yaml"], "is the input file"),
        (["ran", "--export", "no/net.yaml"], "--export: cannot write no/net.yaml"),
        (["ran", "--export", "ran.gml"], "--export writes YAML, not .gml"),
        (["ran", "--picture", "net.doc"], "must end in one of .png, .svg, .pdf"),
        (["ran", "mci", "--picture", "net.png"], "give one TOPOLOGY"),
        (["ran", "--json", "--export", "-"], "give --export a file"),
        (["ran", "--areas", "0"], "--areas: give from 1 to 64"),
        ([], "give either a TOPOLOGY"),
    ],
)
def test_wrong_options_exit_2_and_write_nothing(tmp_path, words, complaint):
    (tmp_path / "net.yaml").write_text(NETWORK)
    assert complaint in qoslab("topology", "show", *words, code=2, cwd=tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == [NETWORK]
