"""What `controller` refuses before it listens on anything."""

import socket

import pytest

from tests.support.cli import qoslab

PEERS = "--peer", "1=127.0.0.1:7654", "--peer", "2=127.0.0.1:7655"
TOKEN = "--access", "access.yaml"


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["ran", "--api", "0.0.0.0:8653"], "--api: an address other than loopback needs a token"),
        (["ran", "--listen", "0.0.0.0:7653"], "--listen: an address other than loopback needs"),
        (["hbb-example", *PEERS, *TOKEN, "--listen", "0.0.0.0:7653"], "need mutual TLS"),
        (["hbb-example"], "add --peer 1=HOST:PORT"),
        (["hbb-example", "--peer", "7=a:1"], "names none of the areas 0, 1, 2"),
        (["ran", "--area", "3"], "--area: there is no area 3"),
        (["ran", "--openflow", "6653"], "--openflow: '6653' is not a host and port"),
        (["ran", "--ca", "access.yaml"], "add --cert and --key"),
        (["ran", "--cert", "a", "--key", "b"], "add --ca or --switch-ca"),
        (["ran", "--cert", "a", "--key", "b", "--ca", "c"], "a: cannot be read"),
        (
            ["ran", *(["--cert", "access.yaml", "--key", "access.yaml", "--ca", "access.yaml"])],
            "as PEM",
        ),
        (["ran", "--store", "etcd:/one"], "--store: write it like etcd://"),
        (["ran", "--store", "access.yaml"], "--store: cannot make access.yaml"),
        (["grid:4", "--areas", "2"], "add --peer 1=HOST:PORT"),
        (["--areas", "2"], "a learnt network has only one area"),
        (["--scale", "0.1"], "--scale needs capacities to scale"),
        (["--capacity", "4"], "--capacity: '4' has no unit"),
        (["--topo", "tre"], "did you mean 'tree'"),
    ],
)
def test_bad_input(tmp_path, words, complaint):
    (tmp_path / "access.yaml").write_text("version: 1\ntoken: a-token-for-this-test\n")
    assert complaint in qoslab("controller", *words, code=2, cwd=tmp_path).stderr


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        said = qoslab("controller", "ran", "--api", address, code=1, cwd=tmp_path).stderr
    assert f"cannot listen on {address}" in said


def test_an_agent_refuses_a_rate_that_the_switch_would_wrap(tmp_path):
    words = "agent", "ring:3", "--capacity", "40G", "--to", "0=127.0.0.1:7653"
    assert "shapes to 34 Gbit/s at most" in qoslab(*words, code=2, cwd=tmp_path).stderr
