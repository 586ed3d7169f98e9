"""How the feeder responds to battery power, sampled around a plan with one batch of power flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim.search.problem import Problem, Unit
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Complexes, Floats
from cosim_adapters.results import Detail

# Dense near the plan, where the next optimum is most likely.
OFFSETS = np.array([-1, -0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5, 1])
_MIDDLE = len(OFFSETS) // 2
_NODE_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class Response:
    """The plan moved along each of some directions, by each of some amounts, at every step."""

    centre: Plans
    radius_kw: float
    moves_kva: Complexes
    """[battery, step, direction, sample]: the change in each battery's kW + j kvar."""
    outcome: Outcome
    """The centre, followed by the samples that move."""

    def changes(self, values: Floats) -> Floats:
        """From [candidate, row] to each sample's change from the centre, as [row, direction, sample]."""
        moved = (values[1:] - values[0]).reshape(-1, len(OFFSETS) - 1, values.shape[1])
        return np.nan_to_num(np.insert(moved, _MIDDLE, 0.0, axis=1), posinf=0, neginf=0).transpose(2, 0, 1)

    @property
    def usable(self) -> Bools:
        """[step, direction, sample]: whether its power flow converged."""
        return self.changes(self.outcome.flow.converged.astype(float)) >= 0

    @cached_property
    def voltages_pu(self) -> Floats | None:
        """[candidate, step, phase node], if they were sampled."""
        phasors = self.outcome.flow.node_voltage_pu
        return None if phasors is None else np.abs(phasors).take(self.outcome.case.network.phase_nodes, axis=2)


def directions(problem: Problem, units: Sequence[Unit], plan: Plans, size_kw: float) -> Complexes:
    """[battery, direction] in kW + j kvar."""
    active = _principal_axes(problem, plan, size_kw)
    reactive = 1j * active * np.array([[unit.reactive] for unit in units])
    return np.ascontiguousarray(np.hstack([active, reactive[:, reactive.any(axis=0)]]))


def _principal_axes(problem: Problem, plan: Plans, size_kw: float) -> Floats:
    """[battery, direction]: the principal axes of the losses' curvature.

    Two batteries share the lines between them and the source, so their effects on losses do not add up.
    Along these axes they do, which is what a separable linear programme needs.
    """
    count = len(plan.cells)
    if count == 1:
        return np.ones((1, 1))
    first, second = np.triu_indices(count)
    unit = np.eye(count)
    moves = size_kw * np.vstack([np.zeros(count), unit, unit[first] + unit[second]])
    probes = plan.take([0] * len(moves))
    probes.p_kw[:] = moves[:, :, None]
    flow = problem.outcome(probes).flow
    if not flow.converged.all():
        return unit
    loss = flow.loss_kw.mean(axis=1)
    curvature = np.zeros((count, count))
    curvature[first, second] = loss[1 + count :] - loss[1 + first] - loss[1 + second] + loss[0]
    axes = np.linalg.eigh(curvature, UPLO="U")[1]
    return axes * np.abs(axes).sum(axis=0)  # long enough to reach the corners of the box of powers


def sample(problem: Problem, centre: Plans, axes: Complexes, radius_kw: float) -> Response:
    moves = radius_kw * axes[:, :, None] * OFFSETS
    moving = np.delete(moves, _MIDDLE, axis=2).reshape(len(axes), -1).T
    plans = centre.take([0] * (1 + len(moving)))
    plans.p_kw[1:] += moving.real[:, :, None]
    plans.q_kvar[1:] += moving.imag[:, :, None]
    # With several directions, each may have its own worst node, and the worst voltage alone hides that.
    by_node = axes.shape[1] > 1 and len(plans) * problem.steps * problem.case.network.grid.size < _NODE_VALUES
    outcome = problem.outcome(plans, Detail.NODES if by_node else Detail.NONE)
    return Response(centre, radius_kw, np.repeat(moves[:, None], problem.steps, axis=1), outcome)
