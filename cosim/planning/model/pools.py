"""Whether to build at each site, as whole numbers in the programme.

Sites that act alike are pooled: the programme has one battery for them, which stands for as many as are built there.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cosim.planning.model.battery_constraints import Ratings
from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme
from cosim.problem.assets.battery import BatteryAsset


class Pool(NamedTuple):
    """Sites that act alike. The first stands for them."""

    sites: list[int]
    asset: BatteryAsset
    """Of each battery there."""


def pooled(asset: BatteryAsset, count: int) -> BatteryAsset:
    """One battery that stands for up to `count` of these."""
    return replace(
        asset,
        kw=(0.0, count * asset.kw[1]),
        kwh=(0.0, count * asset.kwh[1]),
        kva=(0.0, count * asset.kva[1]) if asset.kva else None,
        units=tuple(units._replace(most=count * units.most) for units in asset.units),
        uniform=False,
        caps=(),
    )


def add_number_built(
    programme: Programme, steps: int, pools: Sequence[Pool], ratings: Sequence[Ratings], batteries: int
) -> list[Affine]:
    """Tie each pool's ratings to the number of batteries that are built there.

        least × built ≤ rating ≤ most × built,   Σ built ≤ batteries

    Args:
        programme: It gets the variables and the rows.
        steps: Of the run. The numbers serve all of them.
        pools: The sites to choose among.
        ratings: Of the battery that stands for each pool.
        batteries: The most that may be built in all.

    Returns:
        For each pool, the number that is built.
    """
    numbers = []
    for (sites, asset), rating in zip(pools, ratings, strict=True):
        built = programme.variables(steps, (0, len(sites)), 1.0, whole=True)
        for size, (least, most) in zip(_sizes(rating), _bounds(asset), strict=True):
            programme.at_most(least * built, size)
            programme.at_most(size, most * built)
        of_product = [programme.variables(steps, (0, len(sites)), 1.0, whole=True) for _ in asset.units]
        for units, count, sites_with_it in zip(asset.units, rating.units, of_product, strict=True):
            programme.at_most(count, units.most * sites_with_it)
        programme.at_most(sum(of_product, Affine.of(0.0)), built)
        numbers.append(built)
    programme.at_most(sum(numbers, Affine.of(0.0)), batteries)
    if pools[0].asset.uniform:
        _add_uniform_size(programme, steps, pools, ratings, numbers)
    return numbers


def _sizes(rating: Ratings) -> list[Affine]:
    return [rating.kw, rating.kwh, rating.kva]


def _bounds(asset: BatteryAsset) -> list[tuple[float, float]]:
    """The least and the most of each of `_sizes`."""
    return [asset.kw, asset.kwh, asset.inverter_kva]


def _add_uniform_size(
    programme: Programme, steps: int, pools: Sequence[Pool], ratings: Sequence[Ratings], numbers: Sequence[Affine]
) -> None:
    """common − most × (1 − built) ≤ rating ≤ common, for pools of one site each."""
    bounds_by_size = zip(*(_bounds(pool.asset) for pool in pools), strict=True)
    ratings_by_size = zip(*map(_sizes, ratings), strict=True)
    for bounds, sizes in zip(bounds_by_size, ratings_by_size, strict=True):
        most = max(upper for _, upper in bounds)
        common = programme.variables(steps, (0.0, most), most)
        for size, built in zip(sizes, numbers, strict=True):
            programme.at_most(size, common)
            programme.at_most(common - most * (1 - built), size)
