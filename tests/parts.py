"""For tests that reach into the planner: its problem, its budgets, and a record of what it calls."""

from dataclasses import replace

import numpy as np

from cosim.planning import effort
from cosim.problem.evaluator import Evaluator
from cosim.problem.progress import silent
from cosim.scenario.loading import load_case
from cosim.studies.setup.study import Study
from cosim_adapters.errors import FlowError

SAGGING = {"feeder": {"voltage_limits_pu": [0.93, 1.05]}, "costs": {"capital": {"per_kwh": 500}}}
"""Changes to ieee33, whose far ends are then too low at the peak. The limit decides a battery's size."""


def study_of(target, changes=None):
    return Study(load_case(target, changes), None, silent)


def problem_of(target, changes=None):
    """The problem with smooth taps, and the battery to plan."""
    study = study_of(target, changes)
    return study.problem.smoothed(), study.asset


def running(problem, asset, sites, p_kw):
    """A design with a battery at each site, which follows its row of `p_kw` whatever that takes."""
    idle = problem.idle([asset] * len(sites), sites)
    pairs = zip(idle.batteries, np.broadcast_to(p_kw, (len(sites), problem.steps)).astype(float), strict=True)
    return idle.with_batteries(replace(battery, p_kw=powers) for battery, powers in pairs)


def set_effort(monkeypatch, **budgets):
    monkeypatch.setitem(effort._EFFORTS, "normal", effort.Effort(**budgets))


def make_dear(monkeypatch):
    """From now on, any feeder is planned as a large one."""
    monkeypatch.setattr(effort, "_DEAR_NODE_STEPS", 0)


def results_of(monkeypatch, owner, name):
    """A list that gets what each call of a function returns, so that a test can show that it reached it."""
    function = getattr(owner, name)
    results = []

    def recorded(*arguments, **keywords):
        results.append(function(*arguments, **keywords))
        return results[-1]

    monkeypatch.setattr(owner, name, recorded)
    return results


def fail_flows(monkeypatch, where):
    """The search's power flows have no solution at the [candidate, step] that `where(plans)` marks."""
    solve = Evaluator.solve

    def failing(self, plans, *arguments, **keywords):
        flow = solve(self, plans, *arguments, **keywords)
        failed = where(plans)
        return replace(flow, converged=flow.converged & ~failed, import_kw=np.where(failed, 1e9, flow.import_kw))

    monkeypatch.setattr(Evaluator, "solve", failing)


def fail_replays(monkeypatch, where):
    """OpenDSS finds no solution for the designs that `where(design)` marks. Returns a list that gets each of them."""
    replay = Study.replay
    failed = []

    def failing(self, design, *arguments, **keywords):
        if where(design):
            failed.append(design)
            raise FlowError("No solution at noon.")
        return replay(self, design, *arguments, **keywords)

    monkeypatch.setattr(Study, "replay", failing)
    return failed
