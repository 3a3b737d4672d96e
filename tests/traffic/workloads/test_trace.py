import pytest

from topologies.errors import InputError
from topologies.model import Link, Topology, default_hosts
from traffic.workloads.call import Call
from traffic.workloads.trace import read_trace

SWITCHES = ["Zürich", "New York"]
NETWORK = Topology(
    "two", tuple(SWITCHES), (Link(tuple(SWITCHES), 1),), tuple(default_hosts(SWITCHES))
)
CLEAN = "time,src,dst,rate,duration,class\n0.5,Zürich,New York,1.5M,10,af1\n2,h2,h1,200k,0.25,\n"
CALLS = [Call(0.5, "h1", "h2", 1_500_000, 10, "af1"), Call(2, "h2", "h1", 200_000, 0.25)]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "calls.csv"
    path.write_bytes(text.encode(encoding))
    return list(read_trace(path, NETWORK))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (SEMICOLONS, "utf-8"),
        ("sep=;\n" + SEMICOLONS, "utf-8"),
        ("# " + CLEAN, "utf-8"),
        ("# columns: time, src, dst, rate\n" + CLEAN + "# light, then heavy\n", "utf-8"),
        ("Calls of Monday, by time\n\n" + CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\n,,,,,\n\n"), "utf-8"),
        (CLEAN.replace("time,src", "Time , SRC").replace("af1", " AF1 "), "utf-8"),
        (
            CLEAN.replace("0.5", '"0,5"').replace("1.5M", '"1,5 Mbit/s"').replace("0.25", "250ms"),
            "utf-8",
        ),
    ],
)
def test_a_trace_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == CALLS


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (CLEAN.replace("200k", "200"), "line 3: rate: '200' has no unit"),
        (CLEAN.replace("h2", "h9"), "line 3: src: unknown host 'h9'"),
        (CLEAN.replace("h2", "h1"), "line 3: src and dst are the same host"),
        (CLEAN.replace("0.25", "0"), "line 3: duration: a call must last longer than zero"),
        (CLEAN.replace("0.25", "nan"), "line 3: duration: 'nan' is not a time"),
        (CLEAN.replace("0.25", ""), "line 3: duration is empty"),
        (CLEAN.replace("0.5", "0,5"), "line 2: a cell has no column"),
        (CLEAN.replace("10", '"1,000"'), "line 2: duration: .* decimals or thousands"),
        (SEMICOLONS.replace("10", "1.000"), "line 2: duration: .* decimals or thousands"),
        (CLEAN.replace("New", '"New'), "line 2: a quote is not closed"),
        (CLEAN.replace("class", "clas"), "line 1: unknown column 'clas': did you mean 'class'"),
        ("time,src,dst,rate\n", "line 1: column 'duration' is missing"),
        ("", "the file is empty"),
        ("Calls of Monday\n", "no header was found"),
    ],
)
def test_a_bad_or_ambiguous_trace_is_refused_with_the_cause(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, text)


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"line 2: .* CSV UTF-8., not in a Windows code page"):
        read(tmp_path, CLEAN, "cp1252")
