"""The holidays of a tariff."""

from functools import lru_cache

from cosim.scenario.schema.calendar import Holidays
from cosim.scenario.schema.tariff import Tariff
from cosim.scenario.timeline import Timeline
from cosim_adapters.errors import InputError


def holidays_of(tariff: Tariff, timeline: Timeline) -> Holidays:
    """Those that the tariff lists, and those of its country in the run's years."""
    if not tariff.holidays and not tariff.holiday_country:
        return ()
    days = set(tariff.holidays)
    if tariff.holiday_country:
        times = timeline.run.times
        days.update(_of_country(tariff.holiday_country, times[0].year, times[-1].year))
    return tuple(sorted(days))


@lru_cache(8)
def _of_country(code: str, first_year: int, last_year: int) -> Holidays:
    import holidays  # it takes a while, and few runs need it

    country, _, region = code.upper().partition("-")
    try:
        return tuple(holidays.country_holidays(country, region or None, range(first_year, last_year + 1)))
    except NotImplementedError as error:
        raise InputError(
            f'no holidays are known for "{code}". Give an ISO 3166 code such as "US" or "DE-BY", or list the dates in '
            "tariff.holidays."
        ) from error
