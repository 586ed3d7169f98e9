"""The sites that a search looks at where it cannot afford them all."""

import pytest

import trees
from cosim.planning.siting import moves
from cosim.planning.siting.search import Request, find_sites
from cosim.planning.siting.shortlist import neighbours, shortlist
from cosim.problem.progress import silent
from parts import problem_of, results_of, set_effort
from support import scenario


def chain(count):
    """Buses 1, 2, … in a row, each with a load."""
    lines = [trees.SOURCE]
    for bus in range(1, count + 1):
        above = bus - 1 or "source"
        lines.append(f"New Line.{bus} bus1={above} bus2={bus} r1=0.2 x1=0.2 r0=0.2 x0=0.2 c1=0 c0=0")
        lines.append(f"New Load.{bus} bus1={bus} kv={trees.KV} kw=30 pf=1")
    return problem_of(scenario("[time]\nsteps = 2\n[loads]\nprofile = 1", "\n".join([*lines, trees.END])))[0]


def buses(problem, sites):
    return [int(problem.ports[site].bus) for site in sites]


def test_neighbours_are_the_nearest_and_then_ever_fewer():
    problem = chain(40)
    every_bus = buses(problem, range(40))
    from_the_end, from_the_middle = neighbours(problem, [every_bus.index(40), every_bus.index(20)], 6)
    # 0, 1, … 5 plus the whole parts of a geometric series from 1 to 18
    assert [40 - bus for bus in buses(problem, from_the_end)] == [1, 2, 5, 8, 14, 23]
    assert [abs(bus - 20) for bus in buses(problem, from_the_middle)] == [1, 1, 3, 4, 7, 12]


def test_a_small_feeder_has_fewer_neighbours_and_no_site_is_its_own():
    problem = chain(3)
    for site, near in enumerate(neighbours(problem, range(3), 12)):
        assert near
        assert set(near) <= {0, 1, 2} - {site}


def test_each_band_of_distance_offers_the_site_that_saves_most_loss():
    problem = chain(40)
    assert buses(problem, shortlist(problem, 4)) == [1, 10, 20, 30, 40]


def test_moves_to_neighbours_make_up_for_a_short_list(monkeypatch):
    problem, asset = problem_of("pompern2023-33", {"plan": {"buses": [str(bus) for bus in range(2, 34, 2)]}})
    among_all = find_sites(problem, asset, silent, Request(2)).finalists[0].score
    set_effort(monkeypatch, shortlist=4, least_sites=4, first_battery_work=0)
    nearby = results_of(monkeypatch, moves, "neighbours")
    among_few = find_sites(problem, asset, silent, Request(2)).finalists[0].score
    assert nearby
    assert problem.saving(among_few) == pytest.approx(problem.saving(among_all), rel=0.01)
