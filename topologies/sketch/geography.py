"""Longitudes and latitudes, and the delay of a fibre between two places."""

import math

FIBRE_KM_PER_MS = 200
_EARTH_RADIUS_KM = 6371


def on_earth(longitude: float, latitude: float) -> bool:
    return abs(longitude) <= 180 and abs(latitude) <= 90


def fibre_ms(length_km: float) -> float:
    return round(length_km / FIBRE_KM_PER_MS, 3)


def great_circle_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    east_a, north_a, east_b, north_b = map(math.radians, (*a, *b))
    haversine = (
        math.sin((north_b - north_a) / 2) ** 2
        + math.cos(north_a) * math.cos(north_b) * math.sin((east_b - east_a) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))
