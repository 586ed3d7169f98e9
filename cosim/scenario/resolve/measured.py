"""Load allocation: at each step, find the loads under which the feeder draws what was measured at its head.

It is Newton's method on OpenDSS, with the feeder's controls live. The unknowns are the levels of kW and of kvar that
the loads share, in all or by phase. They become series of the case, so every engine solves the same loads.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cosim.scenario.resolve.demand import Built, build_demand
from cosim.scenario.resolve.sharing import MIXES, allocated
from cosim.scenario.schema.loads import LoadSettings
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.timeline import Timeline
from cosim.series.excursions import find_excursions
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, some
from cosim_adapters.opendss.feeder import Feeder
from cosim_adapters.opendss.model import FeederModel

_TOLERANCE = 2e-5
"""Of the largest measured power: far finer than any transducer."""
_NOTABLE = 2e-3
"""Likewise. A step that is further off is warned of."""
_PROBE = 1e-3
"""Likewise, the change by which a slope is taken."""
_MOST_SOLVES = 14
_SOLVES_WITH_OLD_SLOPES = 4
"""Slopes change with the losses. After so many solves of one step, they are taken anew."""
_TOTAL_WEIGHT = 30
"""Where the phases cannot all be met, their total still is."""
_LEAST_SINGULAR_VALUE = 1e-3
"""Of the largest. Without a neutral, some combinations of the phases' powers cannot be set."""


class Allocation(NamedTuple):
    """The series that the loads follow, and what the user should know of them."""

    series: dict[str, Floats]
    note: str
    warnings: list[str]


def allocate(scenario: Scenario, model: FeederModel, timeline: Timeline, series: Mapping[str, Floats]) -> Allocation:
    """Fit the loads to `loads.measured`, on the feeder as it was then."""
    settings = scenario.loads
    kw, kvar = _measurements(settings, timeline, series)
    levels = np.vstack([len(kw) * kw, len(kvar) * kvar])
    as_measured = _as_measured(scenario)
    built = build_demand(as_measured, model, timeline, {**series, **_level_series(levels, len(kw))})
    fit = _Fit(built, settings, kw, kvar)
    errors = np.zeros(len(timeline))
    for step in range(len(timeline)):
        # The losses and the other devices change little from one step to the next.
        guess = levels[:, step] + (levels[:, step - 1] - fit.measured_levels[:, step - 1] if step else 0.0)
        found = fit.settle(step, guess)
        if found is None:
            raise InputError(
                f"no loads were found under which the feeder draws {kw[:, step].sum():,.0f} kW, as at "
                f"{timeline.label(step)}. Check the series' unit, or set its valid_range and fill if that is a spike."
            )
        levels[:, step], errors[step] = found
    warnings = []
    if (missed := np.flatnonzero(errors > _NOTABLE * fit.largest_kva)).size:
        warnings.append(
            f"loads.measured is missed at {len(missed):,} steps, by up to {errors.max():,.1f} kW or kvar at "
            f"{timeline.label(int(errors.argmax()))}. A capacitor that switches can leave a gap that no load fills. "
            "Phases can be set apart only where loads have a neutral: past a delta winding, name a line as measured_at."
        )
    if (negative := np.flatnonzero(levels[: len(kw)].min(axis=0) < -_NOTABLE * fit.largest_kva)).size:
        warnings.append(
            f"To meet loads.measured, loads feed in at {len(negative):,} steps, first at "
            f"{timeline.label(int(negative[0]))}. Check its sign and its dropouts, and whether the model lacks PV."
        )
    return Allocation(_level_series(levels, len(kw)), _note(as_measured), warnings)


def _measurements(settings: LoadSettings, timeline: Timeline, series: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """kW and kvar, each [phase, step]. There is one row for a total, and none for kvar that were not measured."""
    active = settings.measured_kw
    reactive = settings.phase_kvar or ([settings.kvar] if settings.kvar else [])
    kw = np.array([series[name] if isinstance(name, str) else np.full(len(timeline), name) for name in active], float)
    return kw, np.array([series[name] for name in reactive]).reshape(-1, len(timeline))


def _level_series(levels: Floats, kw_count: int) -> dict[str, Floats]:
    """From the levels [unknown, step], of which the first are of kW."""
    series = {}
    for unit, own in (("kW", levels[:kw_count]), ("kvar", levels[kw_count:])):
        if len(own) == 1:
            series[allocated(unit)] = own[0].copy()
        elif len(own):
            series |= {allocated(unit, name): weights @ own for name, weights in MIXES.items()}
    return series


def _as_measured(scenario: Scenario) -> Scenario:
    """Without what a plan or the scenario has added since."""
    plants = [plant for plant in scenario.pv if plant.existing and plant.name not in scenario.planned_pv]
    uncurtailed = {"curtailed_kw": None}
    return scenario.model_copy(
        update={
            "loads": scenario.loads.model_copy(update={"scale": 1.0, "growth_per_year": 0.0}),
            "pv": [
                each if each.curtailment_per_kwh is None else each.model_copy(update=uncurtailed) for each in plants
            ],
            "wind": [plant for plant in scenario.wind if plant.existing],
            "ev": [charging for charging in scenario.ev if charging.existing],
        }
    )


def _note(scenario: Scenario) -> str:
    where = scenario.loads.measured_at or "the feeder"
    note = f"Loads: allocated at each step, so that the power into {where} without batteries is the measured one."
    if scenario.pv or scenario.wind or scenario.ev:
        note += " That includes the scenario's PV, wind and charging, but for those with existing = false."
    return note


class _Fit:
    """A live feeder, whose loads' levels are tried step by step."""

    def __init__(self, built: Built, settings: LoadSettings, kw: Floats, kvar: Floats) -> None:
        self._feeder = Feeder(built.model, built.demand)
        self._demand = built.demand
        grid = built.model.network.grid
        self._head = grid.branch(settings.measured_at) if settings.measured_at else None
        self._counts = len(kw), len(kvar)
        self._targets = np.vstack([kw, kvar])
        self.measured_levels = np.vstack([len(kw) * kw, len(kvar) * kvar])
        """[unknown, step]: what the levels would be without losses and other devices."""
        self.largest_kva = max(float(np.abs(self.measured_levels).max()), 1.0)
        unknowns = len(self._targets)
        by_unknown = _level_series(np.eye(unknowns), len(kw))
        self._rows = [index for index, row in enumerate(built.rows) if row.p_series in by_unknown]
        rows = [built.rows[index] for index in self._rows]
        self._p_by_level = np.array([row.p * by_unknown[row.p_series] for row in rows])
        self._q_by_level = np.array([row.q * by_unknown[row.q_series] for row in rows])
        is_kw = np.arange(unknowns) < len(kw)
        self._weights = np.vstack([np.eye(unknowns), _TOTAL_WEIGHT * is_kw, _TOTAL_WEIGHT * ~is_kw])
        self._inverse_slopes: Floats | None = None
        self._step = -1

    def _drawn(self, step: int, levels: Floats) -> Floats | None:
        """What the head draws, in the order of the targets. None if the power flow has no solution."""
        feeder = self._feeder
        self._demand.p[self._rows, step] = self._p_by_level @ levels
        self._demand.q[self._rows, step] = self._q_by_level @ levels
        if step == self._step:  # each try starts from the last step's taps, as the run will
            feeder.take_back(controls_too=True)
            feeder.reread_demand()
        self._step = step
        if feeder.solve(step).failure:
            return None
        kva = feeder.branch_flow(self._head)[0] if self._head else feeder.import_kva()
        kw, kvar = ({0: kva[:0], 1: kva[:1], 3: kva[1:]}[count] for count in self._counts)
        return np.concatenate([kw.real, kvar.imag])

    def _take_slopes(self, step: int, levels: Floats, drawn: Floats) -> None:
        probe = _PROBE * self.largest_kva
        columns = []
        for change in probe * np.eye(len(levels)):
            # A tap or a capacitor that moves would spoil the slope, but cannot do so on both sides.
            sides = [(self._drawn(step, levels + sign * change), sign) for sign in (1, -1)]
            slopes = [sign * (other - drawn) / probe for other, sign in sides if other is not None]
            columns.append(min(slopes, key=lambda slope: abs(np.abs(slope).sum() - 1), default=change / probe))
        weighted = self._weights @ np.column_stack(columns)
        self._inverse_slopes = np.linalg.pinv(weighted, rcond=_LEAST_SINGULAR_VALUE) @ self._weights

    def settle(self, step: int, levels: Floats) -> tuple[Floats, float] | None:
        """The best levels that were found, and the largest error that they leave. None if none had a solution."""
        best: tuple[float, Floats, float] | None = None
        for solves in range(_MOST_SOLVES):
            drawn = self._drawn(step, levels)
            if drawn is None:
                levels = (levels + (best[1] if best else 0.0)) / 2
                continue
            error = self._targets[:, step] - drawn
            misfit = float(np.linalg.norm(self._weights @ error))
            if best is None or misfit < best[0]:
                best = misfit, levels, float(np.abs(error).max())
            if np.abs(error).max() < _TOLERANCE * self.largest_kva:
                self._feeder.finish_step()
                return levels, float(np.abs(error).max())
            if self._inverse_slopes is None or solves == _SOLVES_WITH_OLD_SLOPES:
                self._take_slopes(step, levels, drawn)
            assert self._inverse_slopes is not None
            change = self._inverse_slopes @ error
            if np.abs(change).max() < _TOLERANCE * self.largest_kva / 2:
                break  # what is left, no level can change
            levels = levels + change
        if best is None:
            return None
        self._drawn(step, best[1])
        self._feeder.finish_step()
        return best[1], best[2]


def measured_warnings(settings: LoadSettings, timeline: Timeline, series: Mapping[str, Floats]) -> Iterator[str]:
    """Of the dropouts and spikes that reach beyond the rest of a series, and so would set a battery's size."""
    for name in settings.measured_kw:
        if not isinstance(name, str):
            continue
        found = find_excursions(series[name], timeline.steps_per_day)
        for kind, steps in (("dropouts", found.dropouts), ("switching spikes", found.spikes)):
            if steps:
                places = some([f"{series[name][step]:,.0f} kW at {timeline.label(step)}" for step in steps], 3)
                yield (
                    f"{name} seems to have {kind}: {places}. The rest stays from {found.lowest:,.0f} to "
                    f"{found.highest:,.0f} kW. They would set a battery's size. To bridge them, set valid_range and "
                    "fill for its file."
                )
