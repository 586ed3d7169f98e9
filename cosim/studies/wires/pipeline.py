"""A whole plan: choose the reinforcements if there are any to choose, and plan the batteries beside them."""

from copy import copy
from time import perf_counter

from cosim.planning.wires.choosing import Chosen, Means, choose_wires
from cosim.planning.wires.every_set import try_every_set
from cosim.planning.wires.offer import NO_WIRES, Wires
from cosim.planning.wires.stages import Staging, size_in_stages
from cosim.problem.progress import Progress
from cosim.problem.workers import Workers
from cosim.runs.data import RunData
from cosim.runs.search import Search
from cosim.runs.wires import Alternative, Kind, WiresResult
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim.studies.explain.offers import check_offers
from cosim.studies.plan.pipeline import plan_batteries
from cosim.studies.plan.with_pv import plan_with_pv
from cosim.studies.wires.alternatives import batteries_alone, describe, is_better, with_options_alone
from cosim.studies.wires.at_once import plan_at_once
from cosim.studies.wires.in_stages import report_stages
from cosim.studies.wires.options import option_table
from cosim.studies.wires.setting import Setting

_NOT_ALL_TRIED = "there are too many sets of options and sites to plan each in full"
_YEARS_DIFFER = "a proof needs one year that stands for all, and here the years differ"
_REFUSALS_TOLD = 3


def plan_case(case: Case, workers: int | None, pool: Workers, progress: Progress) -> RunData:
    """All that `cosim plan` does with a case, short of storing it.

    Args:
        case: The scenario's run, which is year 0 of the project.
        workers: Threads for the power flow.
        pool: The processes and the checkpoint for the search.
        progress: Told of each stage.
    """
    check_offers(case)
    if case.scenario.open_pv:
        return plan_with_pv(case, workers, pool, progress)
    if not case.scenario.weighs_wires:
        return plan_batteries(case, workers, pool, progress).run
    return _WiresStudy(Setting(case, workers, pool, progress)).run()


class _WiresStudy:
    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._started = perf_counter()
        self._tally_before = copy(setting.study.problem.evaluator.tally)
        self._why_not_proven: str | None = _YEARS_DIFFER if setting.case.scenario.changes_over_years else _NOT_ALL_TRIED
        self._warnings: list[str] = []
        self._stagings: dict[Kind, Staging | Wires] = {}
        self._others: dict[Kind, Alternative] = {}

    def run(self) -> RunData:
        setting = self._setting
        self._add("nothing", with_options_alone(setting, NO_WIRES))
        wires_alone = self._wires_alone()
        self._add("wires", wires_alone)
        plan = self._mix(wires_alone)
        run, own = self._report(plan)
        if run.study.reinforcements and setting.batteries:
            self._add_batteries_alone()
        for kind in self._others:
            if kind != "nothing" and is_better(self._others[kind], own) and self._differs(kind, run):
                other_run, other = self._report(self._stagings[kind])
                self._why_not_proven = self._why_not_proven or "OpenDSS did not bear out the screening"
                if is_better(other, own):
                    run, own = other_run, other
        return self._completed(run, own)

    def _add(self, kind: Kind, staging: Staging) -> None:
        self._stagings[kind] = staging
        self._others[kind] = describe(self._setting, kind, staging)

    def _differs(self, kind: Kind, run: RunData) -> bool:
        """Whether an alternative would give another plan than a run's."""
        same_wires = {each.name for each in self._others[kind].reinforcements} == {
            each.name for each in run.study.reinforcements
        }
        return self._setting.is_staged or not same_wires

    def _choose(self, means: Means) -> Chosen:
        chosen = choose_wires(self._setting.effects, means)
        if not chosen.has_settled:
            self._warnings.append(
                "The choice of reinforcements had not settled when its rounds ran out, so a better one may be near. "
                'Try effort = "thorough" in [plan], or fewer options.'
            )
        return chosen

    def _wires_alone(self) -> Staging:
        setting = self._setting
        if not setting.batteries and (tried := try_every_set(setting.networks, asset=None)):
            self._why_not_proven = tried.why_not_proven
            return with_options_alone(setting, tried.best)
        means = Means(options=True, batteries=(), staged=setting.is_staged)
        return size_in_stages(setting.sketch, self._choose(means), means)

    def _add_batteries_alone(self) -> None:
        setting = self._setting
        if setting.case.scenario.upgrade:  # only the whole planner weighs how long batteries defer it
            self._stagings["batteries"] = NO_WIRES
            self._others["batteries"] = plan_at_once(setting, NO_WIRES)[1].model_copy(update={"kind": "batteries"})
        elif len(setting.years) == 1:
            self._add("batteries", batteries_alone(setting))
        else:
            means = Means(options=False, batteries=setting.batteries, staged=setting.is_staged)
            self._add("batteries", size_in_stages(setting.sketch, self._choose(means), means))

    def _mix(self, wires_alone: Staging) -> Staging | Wires:
        """Only the options, if all is built at the start, since the planner then finds the batteries anew."""
        setting = self._setting
        if not setting.batteries:
            return wires_alone
        if not setting.networks.offer and not setting.is_staged:
            self._why_not_proven = None
            return NO_WIRES
        if tried := try_every_set(setting.networks, setting.batteries[0]):
            self._why_not_proven = tried.why_not_proven
            return tried.best
        hopeful = tuple(map(wires_alone.wires_in, setting.years))
        means = Means(options=True, batteries=setting.batteries, staged=setting.is_staged, hopeful=hopeful)
        chosen = self._choose(means)
        proposal = chosen.proposal
        if len(set(proposal.wires)) == 1 and not any(battery.place for battery in proposal.batteries):
            return proposal.wires[0]
        return size_in_stages(setting.sketch, chosen, means)

    def _report(self, plan: Staging | Wires) -> tuple[RunData, Alternative]:
        if not isinstance(plan, Staging):
            return plan_at_once(self._setting, plan)
        if any([*plan.built_in.values(), *plan.battery_years]):
            return report_stages(self._setting, plan, self._search())
        return plan_at_once(self._setting, frozenset(plan.built_in))

    def _search(self) -> Search:
        problem = self._setting.study.problem
        work = problem.evaluator.tally.since(self._tally_before)
        return Search(
            algorithm="lp",
            engine=problem.evaluator.engine.name,
            evaluations=work.evaluations,
            power_flows=work.power_flows,
            seconds=perf_counter() - self._started,
            sites=len(problem.ports),
        )

    def _completed(self, run: RunData, own: Alternative) -> RunData:
        setting = self._setting
        result = run.study
        networks = setting.networks
        if not result.reinforcements and setting.batteries:
            self._others["batteries"] = own.model_copy(update={"kind": "batteries"})
        if not result.batteries and (result.reinforcements or not is_better(self._others["wires"], own)):
            self._others["wires"] = own.model_copy(update={"kind": "wires"})
        why_not_proven = self._why_not_proven if own.meets_limits else "no plan that meets the limits was found"
        years = [option.year for option in result.reinforcements] + [battery.year for battery in result.batteries]
        result.wires = WiresResult(
            options=len(networks.offer),
            networks_tried=len(networks),
            proven=why_not_proven is None,
            why_not_proven=why_not_proven,
            shown_year=setting.years[-1] if any(years) else 0,
            alternatives=[*self._others.values(), own],
        )
        refused = [
            f"Some options make no feeder together. {why}" for why in list(networks.refused.values())[:_REFUSALS_TOLD]
        ]
        result.warnings = list(dict.fromkeys([*result.warnings, *setting.warnings, *self._warnings, *refused]))
        result.assumptions = list(dict.fromkeys([*result.assumptions, *setting.notes]))
        run.tables["options"] = option_table(networks.offer, result.reinforcements)
        run.texts["scenario.toml"] = to_toml(setting.study.whole.scenario)
        return run
