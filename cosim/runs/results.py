"""What result.json holds, for each command."""

from collections.abc import Mapping
from importlib import metadata
from platform import python_version
from typing import Any, Literal

from pydantic import Field

from cosim.runs.batteries import BackupResult, BatteryResult, NamedSize, SizingDay
from cosim.runs.economics import Economics, ObjectiveResult
from cosim.runs.feeder import HostingResult, OutageResult, Verification, ViolatedElement, Violation
from cosim.runs.offers import ServiceResult
from cosim.runs.plants import PvResult
from cosim.runs.record import Record, optional_part
from cosim.runs.search import Benchmark, Front, Search, TypicalDaysResult
from cosim.runs.service import Margin, UncertaintyResult
from cosim.runs.wires import ReinforcementResult, WiresResult
from cosim.series.summary import SeriesSummary

FORMAT = 1
_PACKAGES = ("opendssdirect.py", "dss-python-backend", "mosaik", "pymoo", "numba", "numpy", "pandas")


def versions(*more: str) -> dict[str, str]:
    """The versions of cosim, Python, the libraries that every result depends on, and `more`."""
    found = {name: metadata.version(name) for name in (*_PACKAGES, *more)}
    return {"cosim": metadata.version("bess-cosim"), "python": python_version(), **found}


class Result(Record):
    """Every result has these."""

    format: int = FORMAT
    """Of the run folder."""
    command: str
    """That made it."""
    status: Literal["complete", "running", "interrupted", "failed"] = "complete"
    """Whether it finished."""
    target: str
    """As it was given."""
    title: str | None = ""
    """The scenario's."""
    seed: int | None = None
    """Of everything random."""
    versions: dict[str, str] = Field(default_factory=versions)
    """Of cosim and its libraries."""
    repeat: str = ""
    """The command that repeats the run, in its folder."""
    assumptions: list[str] = []
    """Each default that was used."""
    warnings: list[str] = []
    """Each thing that may mislead."""
    inputs: dict[str, str] = {}
    """The SHA-256 of each of your files that was read, by its path from the run folder."""
    not_stored: list[str] = []
    """Each object from Python that the folder can only name. Give it again to repeat the run."""


class StudyResult(Result):
    """Of `plan`, `simulate`, `benchmark` and `pareto`. In a plan over several years, metrics are those of year 0.

    Where a plan builds in stages, they are those of its last year.
    """

    steps: int
    """Of the run."""
    feasible: bool
    """Whether all limits hold, and the backup too. An overload that was there already counts only under a loading
    limit of the scenario's."""
    meets_limits: bool | None = None
    """Whether all that was asked holds: no element is new or worse, and each under the rule "meet" is cured."""
    violations: list[Violation]
    violated_elements: list[ViolatedElement] = []
    batteries: list[BatteryResult]
    installed: list[BatteryResult]
    """In a plan, the batteries that were there before, in the form of `batteries`."""
    reinforcements: list[ReinforcementResult] = []
    pv: list[PvResult] = []
    services: list[ServiceResult] = []
    objective: ObjectiveResult
    economics: Economics
    limits: dict[str, float | list[float]]
    """As in `[feeder]`."""
    coordinates: bool
    """Whether the map is from the feeder's own coordinates."""
    metrics: dict[str, float]
    """The feeder with the batteries: `loss_kwh`, `peak_import_kw`, `v_min_pu`, `v_max_pu` and others."""
    baseline: dict[str, float]
    """The same without them."""
    ratios: dict[str, float]
    """Some of the first over the second, as in Zhang et al. 2023."""
    series: list[SeriesSummary] = []
    search: Search
    verification: Verification
    verdict: list[str] = []
    """Why no battery pays, or which bound keeps a plan from the limits."""
    wires: WiresResult | None = optional_part()
    uncertainty: UncertaintyResult | None = optional_part()
    margins: list[Margin] | None = optional_part()
    sizing_day: SizingDay | None = optional_part()
    backup: BackupResult | None = optional_part()
    hosting_capacity: list[HostingResult] | None = optional_part()
    outages: list[OutageResult] | None = optional_part()
    typical_days: TypicalDaysResult | None = optional_part()
    controllers: list[dict[str, Any]] | None = optional_part()
    """As in `controllers.csv`."""
    benchmark: Benchmark | None = optional_part()
    front: Front | None = optional_part()

    @property
    def builds(self) -> bool:
        """Whether there is anything to set against the baseline."""
        return bool(self.batteries or self.reinforcements or self.builds_pv)

    @property
    def builds_pv(self) -> bool:
        return any(plant.kw for plant in self.pv)

    @property
    def shown_year(self) -> int:
        """Of the project: the one that the feeder's figures are of."""
        return self.wires.shown_year if self.wires else 0


class SweepPoint(Record):
    """The plan for one combination of values."""

    point: int
    """From 1. Its scenario is `points/N.toml`."""
    values: dict[str, Any]
    """By key that is varied."""
    error: str | None = None
    """Why it failed. The figures are null then."""
    buses: str | None = None
    """Of the batteries, with spaces between."""
    reinforcements: str | None = None
    """The chosen options' names, with semicolons between."""
    kw: float | None = None
    """In all."""
    kwh: float | None = None
    """In all."""
    saving: float | None = None
    """The baseline less the objective."""
    npv: float | None = None
    """0 where nothing is built."""
    npv_without_foresight: float | None = None
    """Likewise."""
    deferral_years: int | None = None
    """Of the upgrade."""
    feasible: bool | None = None
    """Whether all limits hold."""
    warnings: list[str] = []
    """Of its plan."""


class SweepResult(Result):
    """Of `sweep`."""

    keys: list[str]
    """That are varied."""
    currency: str
    """Of the money."""
    points: list[SweepPoint]


class Tolerances(Record):
    """Within which engines agree."""

    voltage_pu: float
    """On every voltage."""
    power_pct: float
    """On losses and on import."""


class EngineResult(Record):
    """One engine against OpenDSS. Each quantity has its worst and its RMS difference, and the time of the worst."""

    engine: str
    """Its name."""
    status: Literal["reference", "agrees", "differs", "failed", "skipped"]
    """Against the tolerances."""
    reason: str | None = None
    """Why it failed or was skipped."""
    seconds: float | None = None
    """That it took."""
    voltage_max_pu: float | None = None
    voltage_rms_pu: float | None = None
    voltage_max_node: str | None = None
    voltage_max_time: str | None = None
    loss_max_kw: float | None = None
    loss_rms_kw: float | None = None
    loss_max_pct: float | None = None
    loss_max_time: str | None = None
    import_max_kw: float | None = None
    import_rms_kw: float | None = None
    import_max_pct: float | None = None
    import_max_time: str | None = None
    element: str | None = None
    """Whose power differs most."""
    begins_at: str | None = None
    """The element at which a difference in voltage begins, if that is over a tenth of the tolerance."""
    grows_until: str | None = None
    """The bus beyond which it hardly grows."""


class CompareResult(Result):
    """Of `compare`."""

    passed: bool
    """Whether all engines agree."""
    tolerances: Tolerances
    steps: int
    """That were compared."""
    engines: list[EngineResult]


class Paper(Record):
    """A published study."""

    source: str
    """Its citation."""
    fitted: list[str]
    """Inputs that we fitted to its results."""
    assumed: list[str]
    """Inputs that it does not give."""
    departures: list[str] = []
    """Settings and readings that depart from its text, or fill a gap in it."""


class PaperBenchmark(Benchmark):
    """A paper's comparison of algorithms, repeated."""

    study: str
    name: str


class PublishedFigure(Record):
    """A paper's figure beside ours."""

    study: str
    figure: str
    published: float | str
    ours: float | str
    difference_pct: float | None
    tolerance_pct: float | None
    status: Literal["reproduced", "not reproducible", "FAILED"]
    """The last is outside its tolerance, for no known reason."""
    reason: str
    """Why it is not reproduced."""
    dependent: str = ""
    """Why it is no independent test of our model, if it is none."""


class PublishedPlan(Record):
    """A paper's plan against ours, both under our model."""

    study: str
    case: str
    unit: str
    theirs: float
    ours: float
    difference_pct: float
    status: Literal["ours is no worse", "theirs is better"]
    their_plan: str
    our_plan: str


class ReproduceResult(Result):
    """Of `reproduce`."""

    full: bool
    """Whether the searches had the papers' own budgets."""
    studies: dict[str, Paper]
    benchmarks: list[PaperBenchmark]
    figures: list[PublishedFigure]
    plans: list[PublishedPlan]


class UnfinishedResult(Result):
    """Of a simulation that is running, or was cut short."""

    error: str | None = None
    """Why it failed."""
    steps: int
    """Of the whole run."""
    steps_done: int | None = None
    """Null while it runs."""
    batteries: list[NamedSize]


_BY_COMMAND: dict[str, type[Result]] = {"sweep": SweepResult, "compare": CompareResult, "reproduce": ReproduceResult}


def parse(result: Mapping[str, Any]) -> Result:
    """The typed record of what a result.json holds."""
    if result["status"] != "complete":
        return UnfinishedResult.model_validate(result)
    return _BY_COMMAND.get(result["command"], StudyResult).model_validate(result)
