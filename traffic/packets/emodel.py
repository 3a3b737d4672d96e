"""The quality of a call by the E-model (ITU-T G.107), with its defaults for all but the network."""

from math import exp, hypot, log2, log10, sqrt
from typing import NamedTuple

from traffic.packets.stream import Measured


class Codec(NamedTuple):
    impairment: float
    """Ie: what the codec takes from the rating when nothing is lost."""
    loss_robustness: float
    """Bpl: the higher, the better it hides a lost packet."""
    delay_ms: float
    """The speech in one packet, and what the encoder looks ahead."""


CODECS = {  # by profile, with the planning values of ITU-T G.113
    "g711": Codec(0, 25.1, 20),  # with packet loss concealment
    "g729": Codec(11, 19.0, 25),
    "opus": Codec(0, 25.1, 26.5),  # rated as G.711, since the model is for narrowband speech
}

# What G.107's default telephones and rooms come to.
_SIGNAL_TO_NOISE, _SIMULTANEOUS = 94.77, 1.41  # Ro, which is also Roe, and Is
_TALKER_ECHO_LOSS_DB, _LISTENER_ECHO_LOSS_DB = 65, 110  # TELR and WEPL


def rating(codec: Codec, mouth_to_ear_ms: float, loss: float) -> float:
    """R, from 0 to 100. Losses are taken to be random."""
    percent = 100 * loss
    lost = (95 - codec.impairment) * percent / (percent + codec.loss_robustness)
    delayed = _echo(mouth_to_ear_ms) + _slowness(mouth_to_ear_ms)
    return _SIGNAL_TO_NOISE - _SIMULTANEOUS - delayed - codec.impairment - lost


def _echo(delay_ms: float) -> float:
    """Idte + Idle, for an echo that comes back from the far end."""
    weighted_db = (
        _TALKER_ECHO_LOSS_DB
        - 40 * log10((1 + delay_ms / 10) / (1 + delay_ms / 150))
        + 6 * exp(-0.3 * delay_ms**2)
    )
    talker = (_SIGNAL_TO_NOISE - 80 - 2.5 * (weighted_db - 14)) / 2
    listener = (
        _SIGNAL_TO_NOISE - 10.5 * (_LISTENER_ECHO_LOSS_DB + 7) / sqrt(sqrt(2 * delay_ms + 1))
    ) / 2
    return (talker + hypot(talker, 10) - 1) * (1 - exp(-delay_ms)) + listener + hypot(listener, 13)


def _slowness(delay_ms: float) -> float:
    """Idd: a long delay hinders a conversation even without any echo."""
    if delay_ms <= 100:
        return 0.0
    x = log2(delay_ms / 100)
    return float(25 * ((1 + x**6) ** (1 / 6) - 3 * (1 + (x / 3) ** 6) ** (1 / 6) + 2))


def mos_of_rating(r: float) -> float:
    r = min(max(r, 0), 100)
    return max(1.0, 1 + 0.035 * r + 7e-6 * r * (r - 60) * (100 - r))


def mos(profile: str | None, measured: Measured) -> float | None:
    """The mean opinion score, from 1 to 4.5, or None if the profile is not one of voice.

    The receiver plays each packet a fixed time after it was sent, and drops those that come later.
    It is given the time that scores best, so jitter costs either delay or loss.
    """
    if profile not in CODECS or not measured.sent:
        return None
    codec = CODECS[profile]
    ratings = (
        rating(codec, codec.delay_ms + playout_ms, max(0.0, 1 - in_time / measured.sent))
        for playout_ms, in_time in measured.arrived_within()
    )
    return round(mos_of_rating(max(ratings, default=0)), 2)
