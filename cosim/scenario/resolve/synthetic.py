"""A synthetic year of hourly load, PV and wind. It is plausible for a temperate northern site, and measured nowhere."""

from functools import cache
from itertools import accumulate

import numpy as np
from scipy.special import ndtr

from cosim_adapters.arrays import Floats


def _weather(random: np.random.RandomState, count: int, memory: float) -> Floats:
    """Standard normal values, each correlated with the one before."""
    news = np.sqrt(1 - memory**2) * random.standard_normal(count)
    return np.array(list(accumulate(news.tolist(), lambda last, new: memory * last + new)))


@cache
def year() -> dict[str, Floats]:
    """The series by name, each of 8,760 values."""
    random = np.random.RandomState(2022)  # NumPy keeps this generator's stream the same in every version
    day, hour = np.divmod(np.arange(8760) + 0.5, 24)
    winter = np.cos(2 * np.pi * (day - 15) / 365)

    def bump(centre: float, width: float) -> Floats:
        return np.exp(-(((hour - centre) / width) ** 2))

    daily = 0.5 + 0.2 * bump(8.5, 2.2) + 0.2 * bump(13, 3.5) + 0.45 * bump(19.3, 2.6)
    season = 1 + 0.1 * winter + 0.06 * np.cos(4 * np.pi * (day - 15) / 365)
    load = daily * season * np.where((day + 3) % 7 >= 5, 0.92, 1.0) * (1 + 0.04 * _weather(random, 8760, 0.95))

    latitude = np.radians(40)
    declination = np.radians(-23.45) * np.cos(2 * np.pi * (day + 10) / 365)
    height = np.sin(latitude) * np.sin(declination) - np.cos(latitude) * np.cos(declination) * np.cos(np.pi * hour / 12)
    clouds = 0.85 * _weather(random, 365, 0.4).repeat(24) + 0.5 * _weather(random, 8760, 0.7)
    pv = np.maximum(height, 0) * (0.2 + 0.8 * ndtr(clouds + 0.5))

    # Rayleigh wind speeds through a power curve that starts at 3 m/s, is full at 12 and stops at 25.
    speed = (7.2 + 0.9 * winter) * np.sqrt(-np.log1p(-ndtr(_weather(random, 8760, 0.95))))
    wind = np.where(speed < 25, np.clip((speed**3 - 3**3) / (12**3 - 3**3), 0, 1), 0.0)
    return {name: np.round(values / values.max(), 4) for name, values in (("load", load), ("pv", pv), ("wind", wind))}
