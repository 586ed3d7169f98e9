"""Update steps against hand calculations, and convergence against random search."""

import numpy as np
import pytest
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import cosim
from cosim.search.algorithms import OURS
from cosim.search.encoding import pick

ALL = [getattr(cosim, name) for name in OURS.values()]
SHIFT = np.array([3.1, -2.4, 1.7, 4.0, -3.3, 0.9])


class Function(Problem):
    def __init__(self, cost, n_var, lower=-10.0, upper=10.0, constraint=None):
        super().__init__(n_var=n_var, n_obj=1, n_ieq_constr=int(constraint is not None), xl=lower, xu=upper)
        self.cost, self.constraint = cost, constraint

    def _evaluate(self, x, out, *args, **kwargs):
        assert (x >= self.xl).all()
        assert (x <= self.xu).all()
        out["F"] = self.cost(x)
        if self.constraint:
            out["G"] = self.constraint(x)


class Dice:
    """Every uniform number is `value`, every normal one is 1, and every random member is the last."""

    def __init__(self, value):
        self.value = value

    def random(self, shape):
        return np.full(shape, self.value)

    def standard_normal(self, shape):
        return np.ones(shape)

    def integers(self, high, size):
        return np.full(size, high - 1)


def started(kind, **options):
    """Four members at 1, 2, 4 and 8 in [-10, 10], each costing its position. Returned through ask and tell."""
    algorithm = kind(4, **options).setup(Function(lambda x: x[:, 0], 1), seed=1)
    population = algorithm.ask()
    population.set("X", np.array([[1.0], [2.0], [4.0], [8.0]]))
    algorithm.evaluator.eval(algorithm.problem, population)
    algorithm.tell(infills=population)
    return algorithm


# The last member, at 8, half way through a run.
@pytest.mark.parametrize(
    ("kind", "dice", "expected"),
    [
        # v = 0.55 × 0 + 2 × 0.25 × (8 − 8) + 1.6 × 0.25 × (1 − 8)
        (cosim.PSO, 0.25, 8 - 2.8),
        # A = 0.5, C = 1.5: the mean of 1 − 0.5 × 6.5, 2 − 0.5 × 5 and 4 − 0.5 × 2
        (cosim.GWO, 0.75, (-2.25 - 0.5 + 3) / 3),
        # prey = 0.5 + 0.6 + 0.8 + 0.05 × 20 / 16 = 1.9625, and φ = 1
        (cosim.EGWO, 0.75, 1.9625 - (8 - 1.9625)),
        # Encircling, with A = −0.5 and C = 0.5
        (cosim.WOA, 0.25, 1 + 0.5 * 7.5),
        # The spiral, with l = 0.5
        (cosim.WOA, 0.75, 1 - 7 * np.exp(0.5)),
        # Leaders at 1 + 2e⁻⁴ × (20 × 0.75 − 10); followers halve the distance to the one before
        (cosim.SSA, 0.75, (8 + (4 + 1 + 10 * np.exp(-4)) / 2) / 2),
    ],
)
def test_update_steps(kind, dice, expected):
    assert started(kind).move(0.5, Dice(dice))[-1, 0] == pytest.approx(expected)


def test_woa_explores_around_a_random_whale_early_on():
    # A = 2 × (0.2 − 1) = −1.6 and C = 0.2, from the first whale towards the last
    assert started(cosim.WOA).move(0.0, Dice(0.1))[0, 0] == pytest.approx(8 + 1.6 * abs(1.6 - 1))


def test_pso_keeps_its_inertia_and_its_speed_limit():
    pso = started(cosim.PSO, inertia=(0.6, 0.6), c1=1.8, c2=1.8)
    assert pso.move(0.1, Dice(0.75))[-1, 0] == pytest.approx(8 - 0.2 * 20)
    assert pso.move(0.2, Dice(0.0))[-1, 0] == pytest.approx(8 - 0.6 * 4)


def test_firefly_update():
    firefly = started(cosim.Firefly, gamma=1)
    moved = firefly.move(0.5, Dice(0.75))
    # In the unit box the first two are at 0.55 and 0.6. The random step is 0.2 × 0.25.
    assert moved[:2, 0] == pytest.approx([20 * 0.6 - 10, 20 * (0.6 - 0.05 * np.exp(-0.0025) + 0.05) - 10])
    assert firefly.alpha == pytest.approx(0.2 * 0.97)


@pytest.mark.parametrize(
    ("dice", "expected"),
    [
        # At the start F = (2d + 1)(2d − 1). With d = 0.9 it is 2.24, and eq. 31 moves from the second leader.
        (0.9, 2 - 2.24 + 0.9 * (20 * 0.9 - 10)),
        # F = −0.96: eq. 33
        (0.1, abs(0.2 - 8) * (-0.96 + 0.1) + 7),
        # F = 0.96: eq. 36
        (0.7, 1 - 0.7 * 8 / (2 * np.pi) * (np.cos(8) + np.sin(8))),
        # F = −0.36: eq. 39
        (0.4, (1 + 0.36 * 8 / (1 - 64) + 2 + 0.36 * 16 / (2 - 64)) / 2),
        # F = 0.4884: eq. 40, with Mantegna's σ = 0.69657
        (0.61, 1 - 7 * 0.4884 * 0.01 * 0.69657),
    ],
)
def test_avoa_phases(dice, expected):
    assert started(cosim.AVOA).move(0.0, Dice(dice))[-1, 0] == pytest.approx(expected, abs=1e-5)


def test_eo_update():
    # The fourth of the pool (8), λ = r = 0.25, t = √0.5 and GCP = 0.375, for the particle at 1
    f = -2 * (np.exp(-0.25 * 0.5**0.5) - 1)
    expected = 8 + (1 - 8) * f + 0.375 * (8 - 0.25) * f * (1 - f) / 0.25
    assert started(cosim.EO).move(0.5, Dice(0.75))[0, 0] == pytest.approx(expected)


def test_ieo_odds():
    ieo = started(cosim.IEO)
    raw = 0.1 + 0.8 * np.array([7, 6, 4, 0, 4.25]) / 7
    assert ieo.odds() == pytest.approx(raw / raw.sum())
    ieo.leader_scores[:] = 1
    assert ieo.odds() == pytest.approx([0.2] * 5)


def sphere(x):
    return ((x - SHIFT) ** 2).sum(axis=1)


def rastrigin(x):
    return sphere(x) + 10 * (1 - np.cos(2 * np.pi * (x - SHIFT))).sum(axis=1)


@pytest.mark.parametrize(("function", "share"), [(sphere, 0.05), (rastrigin, 0.6)])
@pytest.mark.parametrize("kind", ALL)
def test_each_beats_random_search_on_shifted_functions(kind, function, share):
    found = [minimize(Function(function, 6), kind(30), ("n_gen", 120), seed=seed).F[0] for seed in range(3)]
    chance = [function(np.random.default_rng(seed).uniform(-10, 10, (3600, 6))).min() for seed in range(9)]
    assert np.median(found) < share * np.median(chance)


@pytest.mark.parametrize(("variables", "share"), [(10, 0.05), (100, 0.35)])
@pytest.mark.parametrize("kind", ALL)
def test_each_beats_random_search_in_few_and_many_variables(kind, variables, share):
    shift = np.random.default_rng(7).uniform(-5, 5, variables)
    problem = Function(lambda x: ((x - shift) ** 2).sum(axis=1), variables)
    chance = problem.cost(np.random.default_rng(1).uniform(-10, 10, (5000, variables))).min()
    assert minimize(problem, kind(), ("n_eval", 5000), seed=1).F[0] < share * chance


@pytest.mark.parametrize("kind", ALL)
def test_feasible_comes_first_and_a_seed_repeats(kind):
    problem = Function(lambda x: x.sum(axis=1), 2, constraint=lambda x: 3 - x.min(axis=1))
    one, two = (minimize(problem, kind(20), ("n_eval", 1200), seed=5) for _ in range(2))
    assert 6 <= one.F[0] < 6.5
    assert one.algorithm.evaluator.n_eval == 1200
    np.testing.assert_array_equal(one.X, two.X)


def test_the_least_infeasible_is_returned():
    problem = Function(lambda x: x[:, 0], 1, constraint=lambda x: 11 - x[:, 0])
    assert minimize(problem, cosim.PSO(10), ("n_gen", 60), seed=1).X[0] == pytest.approx(10, abs=1e-3)


def test_a_penalty_smaller_than_the_gain_breaks_the_constraint():
    problem = Function(lambda x: x[:, 0], 1, constraint=lambda x: -x[:, 0])
    low, high = (minimize(problem, cosim.EO(10, penalty=eta), ("n_gen", 60), seed=1).X[0] for eta in (5, 50))
    assert (low, high) == pytest.approx((-10, 0), abs=1e-2)


def test_one_of_pymoos_own_problems():
    problem = get_problem("g6")
    assert minimize(problem, cosim.EO(40), ("n_gen", 200), seed=1).F[0] == pytest.approx(-6961.8, rel=0.01)


def test_no_site_is_favoured():
    assert np.bincount(pick(np.linspace(0, 1, 3200), 32)).tolist() == [100] * 32
    # Nor do members that fly out of the box pile up on its walls.
    pso = started(cosim.PSO, max_speed=100, c2=50)
    assert (np.abs(pso.ask().get("X")) < 10).all()
