"""`send` and `capture` refuse bad input before they look for a lab."""

import pytest
from click.testing import CliRunner

from qoslab.cli import qoslab
from topologies.errors import InputError


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("send A --rate 1M", "give two hosts"),
        ("send A --stop", "give two hosts"),
        ("send A B", "give a rate, or a profile"),
        ("send A B --rate 100G", "--rate: .* at most 12.1"),
        ("send A B --profile mp3", "--profile: unknown profile"),
        ("send A B --profile g711 --to tcp:80", "for TCP, give only a rate"),
        ("send A B --rate 1M --to udp", "--to: 'udp' has no port"),
        ("send A B --rate 1M --frame 9000B", "--frame: give 82 to 1514"),
        ("send A B --rate 1M --burst 5MB", "too large for 1 Mbit/s"),
        ("send A B --rate 1M --duration 0s", "--duration: the minimum"),
        ("send A B --rate 1M --plot a.txt", "--plot: .* must end in"),
        ("send A B --rate 1M --plot nowhere/a.png", "--plot: there is no folder nowhere"),
        ("send A B --rate 1M --background --plot a.png", "leave out --background"),
        ("send A B --rate 1M --background --duration 2h", "--duration: .* at most"),
        ("capture A B --out - --json", "give a file"),
    ],
)
def test_bad_input_is_named(words, complaint):
    with pytest.raises(InputError, match=complaint):
        CliRunner().invoke(qoslab, [*words.split(), "--name", "none"], catch_exceptions=False)
