"""What comes of sizing at some sites, and of a whole search. Both are records that a checkpoint stores as they are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from math import inf

from cosim.problem.score import NO_SCORE, Score, Taps
from cosim.problem.shadow_prices import ShadowPrices
from cosim.storage.design import Design, SitedBattery


class SizingStatus(Enum):
    """How sizing at some sites ended. Only the first three have a design that can be built."""

    SIZED = "sized"
    """It was taken to its end."""
    FIRST_LOOK = "first look"
    """Further rounds may improve the design. Its duration and its units may not be among those on offer."""
    GIVEN = "given"
    """The design was scored as it came."""
    CANNOT_BEAT_CUTOFF = "cannot beat the cutoff"
    NO_DESIGN = "no design"
    """The batteries' own limits conflict, or no power flow had a solution."""
    SOLVER_FAILED = "solver failed"


@dataclass(frozen=True, eq=False, kw_only=True)
class SizingResult:
    """A design with its score from power flows. If none was found, it has no batteries, and ranks last."""

    status: SizingStatus
    design: Design
    score: Score = NO_SCORE
    taps: Taps
    """That the score is under."""
    bound: float = -inf
    """On the cost of any design at these sites that keeps the limits. It is −inf where none is known."""
    expected: Score = NO_SCORE
    """After a first look: what further rounds may reach."""
    prices: ShadowPrices | None = None
    """Of the programme that gave the design."""
    failure: str | None = None
    """Why a solver gave no answer."""

    @property
    def has_design(self) -> bool:
        return self.status in (SizingStatus.SIZED, SizingStatus.FIRST_LOOK, SizingStatus.GIVEN)

    @property
    def batteries(self) -> tuple[SitedBattery, ...]:
        return self.design.batteries

    @property
    def shadow_prices(self) -> ShadowPrices:
        """Its `prices`, which are all 0 if no programme gave the design."""
        return self.prices or ShadowPrices.none(self.design.steps)

    def built(self) -> "SizingResult":
        """Without its batteries of no size."""
        return replace(self, design=self.design.built())


def ranked(results: Iterable[SizingResult]) -> list[SizingResult]:
    """Those that have a design, best first. All must be under the same taps."""
    ordered = sorted((result for result in results if result.has_design), key=lambda result: result.score.rank)
    assert len({result.taps for result in ordered}) < 2, "scores under smooth and live taps cannot be compared"
    return ordered


def best_of(*results: SizingResult | None) -> SizingResult:
    """The first of `ranked`. At least one must have a design."""
    return ranked(result for result in results if result is not None)[0]


def best_by_sites(results: Iterable[SizingResult]) -> list[SizingResult]:
    """Like `ranked`, with only the best at each set of sites."""
    best: dict[object, SizingResult] = {}
    for result in ranked(results):
        best.setdefault(result.design.places, result)
    return list(best.values())


@dataclass(frozen=True, kw_only=True)
class Found:
    """A search's answer."""

    finalists: list[SizingResult] = field(default_factory=list)
    """Best first."""
    sites_tried: int = 0
    history: list[tuple[int, Score]] = field(default_factory=list)
    """After each generation, the evaluations so far and the best score."""
    lower_bound: float | None = None
    """No plan that keeps the limits costs less, under the sampled model. It is infinite if none keeps them."""
    site_sets_tried: int | None = None
    """For which the default planner optimised sizes and schedules."""
    no_bound_reason: str | None = None
    method: tuple[str, ...] = ()
    """Where the problem's size changed the method."""
    warnings: tuple[str, ...] = ()
    priced: SizingResult | None = None
    """The default planner's best result with smooth taps, if that has batteries."""

    @property
    def keeps_limits(self) -> bool:
        """Whether its best design did, in the search's engine."""
        return bool(self.finalists) and not self.finalists[0].score.violation

    @classmethod
    def joined(cls, parts: Sequence["Found"]) -> "Found":
        """As if one search had done them one after another."""
        history: list[tuple[int, Score]] = []
        for part in parts:
            done, best = history[-1] if history else (0, NO_SCORE)
            for count, score in part.history:
                history.append((done + count, score if score.rank < best.rank else best))
        return cls(
            finalists=best_by_sites(finalist for part in parts for finalist in part.finalists),
            sites_tried=sum(part.sites_tried for part in parts),
            history=history,
        )
