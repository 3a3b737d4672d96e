import socket
from queue import SimpleQueue

from msgspec.structs import replace

from controller.brokers.links.telemetry import TELEMETRY_VERSION, Readings
from controller.net.datagrams import decode_readings, encode_readings, receive_readings

READINGS = Readings(TELEMETRY_VERSION, 1.0, [(("A", "B"), {})])


def test_only_readings_signed_with_the_token_are_taken():
    signed = encode_readings(READINGS, "ours")
    assert decode_readings(signed, "ours") == READINGS
    altered = signed.replace(b"A", b"C", 1)
    for data in (altered, encode_readings(READINGS, "theirs"), encode_readings(READINGS, None)):
        assert decode_readings(data, "ours") is None


def test_an_agent_of_another_version_is_ignored_and_named_once(caplog):
    listener, taken = socket.socket(type=socket.SOCK_DGRAM), SimpleQueue()
    listener.bind(("127.0.0.1", 0))  # it stays open, as its thread never ends
    receive_readings(listener, None, taken.put, lambda take: take())
    with socket.socket(type=socket.SOCK_DGRAM) as agent:
        for version in (1, 1, TELEMETRY_VERSION):
            data = encode_readings(replace(READINGS, version=version), None)
            agent.sendto(data, listener.getsockname())
    assert taken.get(timeout=30) == READINGS
    (warning,) = caplog.messages
    assert "the agent at 127.0.0.1 sends readings of version 1" in warning
