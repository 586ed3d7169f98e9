"""Our interior-point method against Clarabel, and what happens when either fails."""

import numpy as np
import pytest

import cosim
from cosim.planning.qp import interior_point, programme
from cosim.planning.qp.fallback import solve_with_clarabel
from cosim.planning.qp.standard import Answer, Status
from cosim_adapters.errors import ComputationError
from oracle import best_battery
from support import NO_LOSS, scenario

LOAD_KW = 100.0


def storage(seed, size, ceiling_kw=np.inf):
    """A battery of up to `size` times the load, whose scales are those of the load."""
    rng, steps, most = np.random.default_rng(seed), np.arange(96), size * LOAD_KW
    price, load = 0.1 + 0.08 * np.sin(steps / 3.8) + 0.03 * rng.random(96), LOAD_KW * rng.uniform(0.5, 1, 96)
    model, scale = programme.Programme(), min(most, LOAD_KW)
    kw, kwh = (model.variables(96, (0, hours * most), hours * scale, hours * scale / 2) for hours in (1, 6))
    stored, charge = model.variables(steps, (0, 6 * most), 6 * scale, scale), model.variables(steps, (0, most), scale)
    discharge = 0.95 * (stored[steps - 1] - stored + 0.95 * charge)
    imported, peak = load + charge - discharge, model.variables(96, (0, LOAD_KW + most), LOAD_KW, LOAD_KW)
    for smaller, larger in [(0, charge), (0, discharge), (charge + discharge, kw), (0, stored), (stored, kwh)]:
        model.at_most(smaller, larger)
    for smaller, larger in [(kw, most), (kwh, 6 * most), (imported, peak), (peak, min(ceiling_kw, LOAD_KW + most))]:
        model.at_most(smaller, larger)
    for unit_price, quantity in [(price, imported), (0.1, kw), (0.1, kwh), (rng.choice([0, 0.1]), peak)]:
        model.pay(unit_price, quantity)
    model.pay_squares(rng.choice([0, 1e-4]) * imported)
    return model.standard(float(scale * price.sum()))[0]


@pytest.mark.parametrize("size", [0.01, 0.3, 1, 20, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_and_its_bound_are_clarabels(seed, size):
    standard = storage(seed, size)
    ours, theirs = (
        interior_point.solve_by_interior_point(standard, 2e-9 * standard.stake, np.inf),
        solve_with_clarabel(standard),
    )
    close = 1e-6 * max(standard.stake, abs(theirs.objective))
    assert ours.status is theirs.status is Status.OPTIMAL
    assert ours.objective == pytest.approx(theirs.objective, abs=close)
    assert theirs.objective - 100 * close <= ours.bound <= theirs.objective + close
    assert (
        interior_point.solve_by_interior_point(standard, close, theirs.objective + 10 * close).status is Status.OPTIMAL
    )
    cut = interior_point.solve_by_interior_point(standard, close / 500, theirs.objective - 1000 * close)
    assert cut.status is Status.CANNOT_BEAT_CUTOFF


def test_rows_that_conflict_are_proven_to():
    standard = storage(0, 1, ceiling_kw=70)  # below the mean load
    assert interior_point.solve_by_interior_point(standard, 1e-6, np.inf).status is Status.INFEASIBLE
    assert solve_with_clarabel(standard).status is Status.INFEASIBLE


def spread():
    tariff = "[tariff]\nimport_per_kwh = 0.05\nperiod = [{ hours = [16, 21], import_per_kwh = 0.25 }]\n"
    tables = f"[loads]\nprofile = 1\n{tariff}[costs]\npeak.weight = 0\n[plan]\nkw = [0, 5000]\nkwh = [0, 20000]\n"
    path = scenario(tables, NO_LOSS.replace("kw=1000", "kw=10").replace("amps=100", "amps=9000"))
    price = np.where(np.abs(np.arange(24) - 18) < 3, 0.25, 0.05)
    return path, best_battery(np.full(24, 10.0), price, most=(5000, 20000))[0]


@pytest.mark.parametrize("iterations", [250, 4])
def test_a_battery_far_beyond_the_load_with_our_solver_or_with_clarabel(iterations, monkeypatch):
    monkeypatch.setattr(interior_point, "_MOST_ITERATIONS", iterations)
    path, optimum = spread()
    run = cosim.plan(path)
    assert run["objective"]["value"] == pytest.approx(optimum, rel=1e-3)
    assert run["search"]["lower_bound"] <= optimum + 1e-3 * abs(optimum)


def test_it_is_said_when_both_solvers_fail(monkeypatch):
    monkeypatch.setattr(interior_point, "_MOST_ITERATIONS", 4)
    monkeypatch.setattr(programme, "solve_with_clarabel", lambda p: Answer(Status.STALLED, p.guess, p.guess, 0, 0))
    with pytest.raises(ComputationError, match="Neither cosim's solver nor Clarabel"):
        cosim.plan(spread()[0])
