from controller.brokers.links.telemetry import TELEMETRY_VERSION, Readings
from controller.net.datagrams import decode_readings, encode_readings

READINGS = Readings(TELEMETRY_VERSION, 1.0, [(("A", "B"), {})])


def test_only_readings_signed_with_the_token_are_taken():
    signed = encode_readings(READINGS, "ours")
    assert decode_readings(signed, "ours") == READINGS
    altered = signed.replace(b"A", b"C", 1)
    for data in (altered, encode_readings(READINGS, "theirs"), encode_readings(READINGS, None)):
        assert decode_readings(data, "ours") is None
