"""The E-model gives the published values."""

import pytest

from traffic.packets.emodel import CODECS, mos, mos_of_rating, rating
from traffic.packets.stream import Measured, delay_bin

G711 = CODECS["g711"]


def call(delays_ms, lost=0):
    """`delays_ms` says how many packets took each delay."""
    bins = {delay_bin(round(ms * 1e6)): count for ms, count in delays_ms.items()}
    received, most_ms = sum(bins.values()), max(delays_ms, default=None)
    return Measured(received + lost, received, 0, 0, 0, most_ms, 0, 0, 1, delays=bins)


def test_the_default_connection_of_g107_has_the_rating_93_2():
    assert rating(G711, 0, 0) == pytest.approx(93.2, abs=0.05)


@pytest.mark.parametrize(("r", "score"), [(90, 4.34), (80, 4.03), (70, 3.6), (60, 3.1), (50, 2.58)])
def test_ratings_give_the_scores_of_g107s_table_of_user_satisfaction(r, score):
    assert mos_of_rating(r) == pytest.approx(score, abs=0.01)


@pytest.mark.parametrize("delay_ms", range(0, 351, 25))
def test_delay_costs_what_cole_and_rosenbluths_fit_to_g107_says(delay_ms):
    fit = 0.024 * delay_ms + 0.11 * max(0, delay_ms - 177.3)
    assert rating(G711, 0, 0) - rating(G711, delay_ms, 0) == pytest.approx(fit, abs=1.25)


@pytest.mark.parametrize(("profile", "score"), [("g711", 4.4), ("g729", 4.1)])
def test_a_perfect_network_gives_a_codec_its_known_score(profile, score):
    assert mos(profile, call({0.5: 100})) == pytest.approx(score, abs=0.04)


def test_a_loss_as_large_as_a_codecs_robustness_costs_half_of_what_loss_can():
    assert rating(G711, 0, 0) - rating(G711, 0, 0.251) == pytest.approx(95 / 2)


def test_a_receiver_drops_a_rare_late_packet_but_waits_if_many_are_late():
    assert mos("g711", call({2: 99, 400: 1})) == mos("g711", call({2: 99}, lost=1)) > 4.2
    assert mos("g711", call({2: 50, 200: 50})) == mos("g711", call({200: 100})) < 4.2


def test_silence_scores_1_and_only_voice_has_a_score():
    assert mos("g711", call({}, lost=100)) == 1
    assert mos("video", call({1: 100})) is mos(None, call({1: 100})) is None


@pytest.mark.parametrize(
    ("delays_ms", "p99_ms"),
    [({1.25: 99, 80: 1}, 1.3), ({1.25: 98, 80: 2}, 80), ({104: 99, 300: 1}, 105.1), ({}, None)],
)
def test_the_99th_percentile_is_rounded_up_but_not_beyond_the_most(delays_ms, p99_ms):
    assert call(delays_ms).p99_delay_ms == p99_ms
