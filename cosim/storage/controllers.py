"""The built-in controllers."""

from cosim.scenario import batteries as settings
from cosim.storage.control import Controller, Observation, SetPoint


class FollowSchedule(Controller):
    feedback = False

    def control(self, observation: Observation) -> SetPoint:
        return observation.scheduled


class PeakShaving(Controller):
    def __init__(self, limit_kw: float) -> None:
        self.limit_kw = limit_kw

    def control(self, observation: Observation) -> SetPoint:
        return SetPoint(observation.p_kw + observation.import_kw - self.limit_kw)


def make_controller(given: settings.AnyController) -> Controller:
    return PeakShaving(given.limit_kw) if isinstance(given, settings.PeakShaving) else FollowSchedule()
