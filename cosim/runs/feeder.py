"""What a result says of the feeder, and of the checks on it."""

from cosim.runs.record import Record


class Violation(Record):
    """A limit that is broken."""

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
    """Whether the batteries make the extreme worse."""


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
    baseline_kw: float | None
    """Without the batteries."""
    baseline_limited_by: str | None
    """Likewise."""
    baseline_time: str | None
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
