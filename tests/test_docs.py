"""The manual keeps up with the product."""

import ast
import re

import click
import pytest

from controller.admission.policy import RefusalCause
from qoslab.cli import qoslab
from tests.support.manual import ROOT, first_unseen

PAGES = sorted(str(p.relative_to(ROOT)) for p in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")))
PACKAGES = "controller", "qoslab", "topologies", "traffic"


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", (ROOT / page).read_text())


def links(page):
    """Each as a file and an anchor."""
    for target in re.findall(r"\]\(([^):]+)\)", prose(page)):
        file, _, anchor = target.partition("#")
        yield ((ROOT / page).parent / file).resolve() if file else ROOT / page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def commands(group=qoslab):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from ((f"{name} {inner}", found) for inner, found in commands(command))
        else:
            yield name, command


def options(command):
    shown = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
    return {word for option in shown for word in (*option.opts, *option.secondary_opts)}


def options_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", re.sub(r"\]\(.*?\)", "", text)))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in links(page):
        assert file.exists()
        assert not anchor or anchor in anchors(file)


@pytest.mark.parametrize("page", PAGES)
def test_the_source_files_that_are_named_exist(page):
    named = re.findall(rf"`((?:{'|'.join(PACKAGES)}|tests|docs)/[\w./-]*)`", prose(page))
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_readme_leads_to_every_page():
    listed = {file for index in ("README.md", "docs/labs/README.md") for file, _ in links(index)}
    assert [page for page in PAGES if ROOT / page not in listed] == ["README.md"]


@pytest.mark.parametrize("name", dict(commands()))
def test_the_reference_has_each_command_with_its_options(name):
    """An option counts under a heading that names its command, or that names none."""
    sections = prose("docs/cli.md").split("\n## ")
    assert re.search(rf"`{name}[ `]", sections[0])
    titled = [(section.partition("\n")[0], section) for section in sections]
    own = [section for title, section in titled if f"`{name}`" in title or "`" not in title]
    assert options(dict(commands())[name]) - options_in("\n".join(own)) == set()


def test_the_reference_has_no_option_that_is_gone():
    known = {"--help", *options(qoslab)}.union(*(options(command) for _, command in commands()))
    assert options_in(prose("docs/cli.md")) - known == set()


def test_troubleshooting_quotes_real_messages():
    texts = "\n".join(
        node.value
        for package in PACKAGES
        for file in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    tables = re.findall(r"(?m)^\| It says .*\n((?:\|.*\n)+)", prose("docs/troubleshooting.md"))
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    quoted = re.findall("`(.*?)`", " ".join(cells))
    assert quoted
    assert [words for words in quoted if words not in texts] == []


@pytest.mark.parametrize(
    ("shown", "unseen"),
    [
        (["sent ..., <over 9>% lost", "rtt .../<under 3>/... ms"], None),
        (["rtt ...", "sent ..."], "sent ..."),
        (["sent ... 0% lost"], "sent ... 0% lost"),
        (["sent ...<under 5>% lost"], "sent ...<under 5>% lost"),
        (["sent 20"], "sent 20"),
    ],
)
def test_a_guided_labs_lines_are_matched_whole_and_in_order(shown, unseen):
    assert first_unseen(shown, "sent 20,   10% lost\n\nrtt 1/2.5/4 ms\n") == unseen


def test_every_cause_of_refusal_is_explained():
    assert [cause for cause in RefusalCause if f"`{cause}`" not in prose("docs/api.md")] == []
