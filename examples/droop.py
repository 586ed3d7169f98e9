"""A controller of your own. Run it with: cosim simulate examples/controllers.toml"""

from cosim import Controller, Observation, SetPoint


class Droop(Controller):
    """Discharge as the voltage falls below a target, and charge as it rises above."""

    def __init__(self, target_pu: float = 0.95, band_pu: float = 0.04) -> None:
        self.target_pu, self.band_pu = target_pu, band_pu

    def control(self, seen: Observation) -> SetPoint:
        return SetPoint(p_kw=seen.kw * (self.target_pu - seen.voltage_pu) / self.band_pu)
