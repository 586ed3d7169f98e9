"""What a result says of the PV that a plan builds."""

from cosim.runs.record import Record


class PvResult(Record):
    """A plant of `[[plan.pv]]`."""

    name: str
    """As in `plan.toml`."""
    bus: str
    """Where it connects."""
    kw: float
    """Its size. It is 0 if none pays."""
    investment: float
    """Before any incentive."""
    kwh_per_year: float
    """What it feeds in."""
    curtailed_kwh_per_year: float
    """What it withholds."""
