"""YAML's own traps, and the limits that keep a small file from costing much."""

import pytest
import yaml

from topologies.errors import InputError
from topologies.files import yaml_tree
from topologies.files.document import read_document
from topologies.files.text import MAX_BYTES
from topologies.files.yaml_tree import MAX_DEPTH, MAX_VALUE_LENGTH


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.yaml").write_text(text, encoding="utf-8")
        return read_document(tmp_path / "a.yaml", 1)

    return read


def plain(value):
    if value.is_mapping:
        return {key.text(): plain(item) for key, item in value.pairs()}
    return [plain(item) for item in value.items()] if value.is_list else value.text()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("a: &x [1]\nb: *x", {"a": ["1"], "b": ["1"]}),
        (
            "a: &x {p: 1, q: 2}\nb: {<<: [*x, {p: 9}], q: 3}",
            {"a": {"p": "1", "q": "2"}, "b": {"p": "1", "q": "3"}},
        ),
        ("{a: 1,5M, b: 1,500,000k, 5: }", {"a": "1,5M", "b": "1,500,000k", "5": ""}),
        ("{a: 1,5: 2}", {"a": "1", "5": "2"}),
        ("---\na: !!str 010\n---\n", {"a": "010"}),
        ('{\n\t// ours\n\t"a": "\\ud83d\\ude80 u\\u0308",\n}', {"a": "🚀 ü"}),
        ("Version: 1.0", {"Version": "1.0"}),
    ],
)
@pytest.mark.parametrize("loader", [yaml_tree._LOADER, yaml.SafeLoader], ids=["libyaml", "Python"])
def test_what_is_read(read, monkeypatch, loader, text, meant):
    monkeypatch.setattr(yaml_tree, "_LOADER", loader)
    assert plain(read(text)) == meant


def test_a_values_source_is_found_after_letters_of_several_bytes(read):
    assert read("a: 東京 🚀 ü\nb: [1,  2]\n").fields(["a", "b"])["b"].source() == "[1,  2]"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a: 1\n---\na: 2", "3: a second document"),
        ("a: 1\nA: 2", "2: 'a' is given twice"),
        ("a:\na: 2", "2: 'a' is given twice"),
        ("a: NULL", "1: a: this means no value: .* in quotes"),
        ("a: !core switch", "1: .* for a tag: put it in quotes"),
        ("a: *hub", "1: .*starts with \\* in quotes"),
        ("a: &a [*a]", "1: .*an alias stands for nothing"),
        ("a: {<<: 1}", "1: << takes a mapping"),
        ("a: \u201cNew York\u201d", "1: these quotes are a word processor's"),
        ("{a:1}", "1: unknown key 'a:1': put a space after the colon"),
        ("VERSION: 2", "1: VERSION: this qoslab reads version 1"),
    ],
)
def test_what_is_refused(read, text, complaint):
    with pytest.raises(InputError, match=rf"a\.yaml, line {complaint}"):
        read(text).fields(["a"])


@pytest.mark.parametrize("level", ["[{0}, {0}, {0}, {0}]", "{{<<: [{0}, {0}, {0}, {0}]}}"])
def test_aliases_of_aliases_are_stopped_long_before_they_unfold(read, level):
    levels = (f"k{n + 1}: &k{n + 1} {level.format(f'*k{n}')}\n" for n in range(40))
    with pytest.raises(InputError, match="line 10: over the limit of 500,000 values"):
        read("k0: &k0 {a: 1}\n" + "".join(levels))


def test_nesting_is_read_to_the_limit_and_no_further(read):
    assert read("a: " + "[" * (MAX_DEPTH - 1) + "]" * (MAX_DEPTH - 1)).is_mapping
    for depth in (MAX_DEPTH, 10**6):
        with pytest.raises(InputError, match="line 1: nested too deeply: the limit is 50"):
            read("a: " + "[" * depth + "]" * depth)


def test_a_long_value_and_a_large_file_are_refused(read):
    with pytest.raises(InputError, match="line 1: a value is over the limit of 10,000"):
        read("a: " + "x" * (MAX_VALUE_LENGTH + 1))
    with pytest.raises(InputError, match="larger than the limit of 16 MiB"):
        read("#" * (MAX_BYTES + 1))
