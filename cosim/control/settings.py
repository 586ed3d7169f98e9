"""The settings of the controller without foresight. docs/performance.md has the load years that they were chosen on."""

from typing import NamedTuple


class Settings(NamedTuple):
    """All but `caution` are for the bill."""

    days_kept: int = 50
    """Among which it looks for days like the present one."""
    scenarios: int = 14
    """The most alike of those."""
    days_learnt: int = 60
    """By the regression that moves each such day to the present level."""
    shrinkage: float = 6.0
    """Of that regression, in days of data that show no effect."""
    stress: float = 0.1
    """One more scenario rises by this share of the load above the highest of the others."""
    stress_weight: float = 0.15
    """Its probability."""
    later_days: float = 1.0
    """Each day that is left of a billing period counts as this many draws of a peak that it will set anyway."""
    later_trust: float = 0.9
    """The probability that the recent days tell of those peaks."""
    caution: float = 0.3
    """The guard is ready for this share of a duty's recent swing, beyond the worst that it has seen."""
