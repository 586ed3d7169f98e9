"""What a result says of the feeder, and of the checks on it."""

from typing import Literal

from cosim.runs.record import Record

OPENED = "opened"
"""The figure of a fuse, recloser or relay that has opened. It reads 1 then, and else 0."""
Rule = Literal["meet", "no worse", "set aside", "exempt", "warn", "upgrade"]


class Violation(Record):
    """A kind of limit that is broken, with its worst element."""

    figure: str
    """Such as "v_min_pu", "loading_max_pct" or "import_kw"."""
    side: str
    """It is "upper" or "lower"."""
    limit: float
    """Its bound."""
    worst: float
    """The figure's extreme."""
    time: str
    """Of that."""
    year: int | None = None
    """Of the project, in a plan over several."""
    where: str | None = None
    """The node or element."""
    steps: int
    """In which it is broken."""
    baseline: float
    """The extreme without the batteries."""
    baseline_steps: int
    """In which it is broken without them."""
    worsened: bool
    """Whether the batteries take any element beyond both its limit and what it reached without them."""


class ViolatedElement(Record):
    """A node, a line, a transformer, a protective device or the grid connection that is beyond its limit, or was."""

    element: str
    """Such as "node 675.1" or "Transformer.t1"."""
    figure: str
    """As in `violations`, or "opened" for a protective device that has."""
    side: str
    """It is "upper" or "lower"."""
    limit: float
    """Its own."""
    status: Literal["cured", "there already", "new"]
    """With the batteries, against the same run without them."""
    worsened: bool
    """Whether they take it beyond both its limit and what it reached without them."""
    rule: Rule
    """What was asked of it: to "meet" its limit, or to get "no worse". One that is "set aside" could not be cured, and
    is held no worse. Nothing is asked of one that is "exempt", has only a default rating ("warn"), or has the
    "upgrade" for its limit."""
    worst: float
    """Its extreme."""
    time: str
    """Of that, or if it is cured of `baseline`."""
    year: int | None = None
    """Of the project, in a plan over several."""
    steps: int
    """In which it is beyond its limit."""
    baseline: float
    """Its extreme without the batteries."""
    baseline_steps: int
    """In which it is beyond its limit without them."""
    default_rating: bool = False
    """Whether its rating is OpenDSS's default, since the files state none."""

    @property
    def binds(self) -> bool:
        """Whether anything was asked of it."""
        return self.rule in ("meet", "no worse", "set aside")

    @property
    def fails(self) -> bool:
        """Whether it is not as it was asked to be."""
        return self.binds and (self.worsened or (self.rule == "meet" and self.steps > 0))


class NativeCheck(Record):
    """Our time steps against OpenDSS's own time mode, over a sample."""

    mode: str
    """It is "daily" or "yearly"."""
    steps: int
    """In the sample."""
    agrees: bool
    """Within the tolerances."""
    max_voltage_error_pu: float
    """Over all nodes."""
    node: str
    """Where that is."""
    time: str
    """And when."""
    max_import_error_kva: float
    """At the grid connection."""
    element: str | None
    """Whose power differs most."""
    element_kva: float
    """By this much."""


class Verification(Record):
    """The checks that come with every run."""

    max_voltage_error_pu: float | None
    """Of the batch engine against OpenDSS. Null where it cannot solve the feeder."""
    max_voltage_error_node: str | None = None
    """Where that is."""
    objective_relative_error: float | None
    """Of the batch engine against OpenDSS."""
    native: NativeCheck | None = None
    doubts: list[str] = []
    """Why the result is not to be trusted, if it is not."""


class HostingResult(Record):
    """The further PV that a bus takes."""

    bus: str
    """Its name."""
    kw: float | None
    """With the batteries. Null where no limit is ever reached."""
    limited_by: str | None
    """The figure that stops more."""
    time: str | None
    """When it does."""
    where: str | None = None
    """At which element."""
    baseline_kw: float | None
    """Without the batteries."""
    baseline_limited_by: str | None
    """Likewise."""
    baseline_time: str | None
    """Likewise."""
    baseline_where: str | None = None
    """Likewise."""


class OutageResult(Record):
    """One `[[outage]]`."""

    line: str
    """That was open."""
    start: str
    """From then."""
    hours: float
    """For so long."""
    unserved_kwh: float
    """Load that was lost."""
    carried_kwh: float
    """Load that batteries carried."""
