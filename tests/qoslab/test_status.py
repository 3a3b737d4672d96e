"""`status --api`, against an in-memory cluster. tests/lab/test_daemons.py has a lab's."""

import os

from tests.support.backend import Backend
from tests.support.cli import json_lines, qoslab
from tests.support.served import served


def test_it_shows_a_controller_until_that_is_gone():
    with served(backend := Backend()) as port:
        url = f"http://127.0.0.1:{port}"
        (shown,) = json_lines(qoslab("status", "--api", url, "--json"))
        assert [host["ip"] for host in shown["hosts"]] == [h.ip for h in backend.topology.hosts]
        assert (shown["api"], shown["problems"]) == (url, [])
        # A lab that is named comes before the variable.
        named = qoslab("status", "--name", "absent", code=1, env=os.environ | {"QOSLAB_API": url})
        assert "no lab named" in named.stderr
    assert "is not answering" in qoslab("status", "--api", url, code=1).stderr
    assert "leave out --api" in qoslab("status", "--api", url, "--targets", code=2).stderr
