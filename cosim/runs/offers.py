"""What a result says of grid services."""

from cosim.runs.record import Record


class ServiceResult(Record):
    """One `[[service]]`, in year 0 and before tax."""

    name: str
    """The scenario's."""
    mean_kw: float
    """Of all batteries' offers, over the steps in which it is bought."""
    income: float
    """For a year, without the energy that is called."""
    income_without_limits: float | None = None
    """What the same batteries would earn by it, if the feeder had no limits. Only a plan has this."""
