import errno
import struct
from unittest.mock import Mock

import pytest

from topologies.ports import netlink
from topologies.ports.counters import Qdiscs


@pytest.mark.parametrize("message", [2, 3], ids=["error", "dump that ends in an error"])
def test_an_error_is_not_read_as_a_machine_without_queues(monkeypatch, message):
    reply = struct.pack("=IHH8xi", 20, message, 0, -errno.ENOMEM)
    monkeypatch.setattr(netlink, "connect", lambda: Mock(recv=lambda _: reply))
    with pytest.raises(OSError, match="memory"):
        Qdiscs().read()


def test_a_request_that_the_kernel_refuses_is_an_error():
    no_such_request = 0xFFFE
    with netlink.connect() as sock, pytest.raises(OSError, match="not supported"):
        list(netlink.dump(sock, no_such_request))
