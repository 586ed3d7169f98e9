"""From a metaheuristic's genes to plans.

Each battery has a site gene, perhaps genes for its size and duration, and genes for its dispatch. Every
gene vector decodes to a plan that keeps the batteries' own limits, so only the feeder's can be broken.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.problem.results import SizingResult
from cosim.scenario.schema.batteries import Plan
from cosim.search.curves import Curves
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints


def pick(genes: Floats, choices: int) -> Ints:
    """An equal share of [0, 1] for each choice. Rounding would give the first and the last only half."""
    return np.clip(genes * choices, 0, choices - 1).astype(np.int64)


class Encoding:
    """The layout of the genes.

    Args:
        problem: Its ports are the candidate sites.
        asset: What is open about each battery.
        settings: The number of batteries, and how genes give their sites and their dispatch.
        sites: Indices of ports at which the batteries stand. Without them, genes place the batteries.
        shared_days: Whether typical days have a curve in common.
        schedule: For the "lp" dispatch, it gives the best schedules for batteries of given sizes.
    """

    def __init__(
        self,
        problem: Problem,
        asset: BatteryAsset,
        settings: Plan,
        sites: Sequence[int] | None = None,
        shared_days: bool = True,
        schedule: Callable[[Sequence[BatteryAsset], Design], SizingResult] | None = None,
    ) -> None:
        self._schedule = schedule
        self._problem = problem
        self._asset = asset
        self._sites = sites
        self._settings = settings
        self._switched = sites is None and settings.siting == "every_bus"
        """Whether every port has a battery, which its site gene switches on or off."""
        if sites is not None:
            self._slots = len(sites)
        elif self._switched:
            self._slots = len(problem.ports)
        else:
            self._slots = settings.batteries
        self._curves = Curves(
            problem.case.timeline,
            asset,
            dispatch=settings.dispatch,
            harmonics=settings.harmonics,
            shared_days=shared_days,
        )
        self.parts: dict[str, slice] = {}
        """Where the genes of each kind are."""
        total = 0
        for name, count in self._gene_counts().items():
            self.parts[name] = slice(total, total + count)
            total += count
        self.upper = np.ones(max(total, 1))
        self.lower = np.zeros_like(self.upper)
        self.lower[self.parts["curve"]] = -1

    def _gene_counts(self) -> dict[str, int]:
        asset = self._asset
        dispatch = self._settings.dispatch
        sizes = 1 if asset.uniform else self._slots
        # A Fourier curve sets the sizes by itself (Pompern et al. 2023, eq. 7), and a snapshot's kW sets its kWh.
        is_kw_open = dispatch != "fourier" and asset.kw[0] < asset.kw[1]
        is_kwh_open = dispatch in ("steps", "lp") and not asset.hours and asset.kwh[0] < asset.kwh[1]
        return {
            "site": self._slots if self._sites is None else 0,
            "kw": sizes if is_kw_open else 0,
            "kwh": sizes if is_kwh_open else 0,
            "hours": sizes if len(asset.hours) > 1 else 0,
            "curve": self._slots * self._curves.genes,
        }

    def _share(self, genes: Floats, name: str) -> Floats:
        """[candidate, battery], and 0 where there is no such gene."""
        part = genes[:, self.parts[name]]
        return np.broadcast_to(part if part.size else 0.0, (len(genes), self._slots))

    def _size(self, genes: Floats, name: str, bounds: tuple[float, float]) -> Floats:
        low, high = bounds
        return low + (high - low) * self._share(genes, name)

    def decode(self, genes: Floats) -> Plans:
        """One plan for each row of genes."""
        ports = self._problem.ports
        asset = self._asset
        sites, built = self._place(self._share(genes, "site"))
        kw = self._size(genes, "kw", asset.kw)
        kwh = self._size(genes, "kwh", asset.kwh)
        curves = self._curves.shape(genes[:, self.parts["curve"]].reshape(len(genes), self._slots, -1), kw)
        if self._settings.dispatch == "fourier":
            kw, kwh = (need * built for need in self._curves.needs(curves))
        elif asset.snapshot:
            kwh = kw * self._curves.snapshot_hours
        if asset.uniform:
            kw, kwh = (np.broadcast_to(size.max(axis=1, keepdims=True), size.shape) for size in (kw, kwh))
        if asset.hours:
            kw, kwh = self._with_duration(genes, kw, kwh)
        kw = np.clip(kw, *asset.kw) * built
        kwh = np.clip(kwh, *asset.kwh) * built
        if asset.units or asset.caps:
            kw, kwh = asset.nearest_built(kw, kwh, np.array([port.bus for port in ports])[sites])
        p_kw, start_kwh = self._curves.fit(curves, kw, kwh)
        plans = Plans(
            ports,
            (asset.cells,) * self._slots,
            sites=sites,
            kw=kw,
            kwh=kwh,
            kva=kw.copy(),
            p_kw=p_kw,
            q_kvar=np.zeros_like(p_kw),
            start_kwh=start_kwh,
        )
        return self._scheduled(plans) if self._settings.dispatch == "lp" else plans

    def _with_duration(self, genes: Floats, kw: Floats, kwh: Floats) -> tuple[Floats, Floats]:
        """The kW and kWh, in the ratio of the duration on offer that the genes pick."""
        asset = self._asset
        hours = np.array(asset.hours)[pick(self._share(genes, "hours"), len(asset.hours))]
        if self._settings.dispatch not in ("steps", "lp", "snapshot"):
            kw = np.maximum(kw, kwh / hours)  # so that the curve still fits
        least_kw = np.maximum(asset.kw[0], asset.kwh[0] / hours)
        most_kw = np.minimum(asset.kw[1], asset.kwh[1] / hours)
        kw = np.clip(kw, least_kw, most_kw)
        return kw, kw * hours

    def encode(self, design: Design) -> Floats:
        """The genes of one design, for the "steps" and "snapshot" dispatch without shared days."""
        asset = self._asset
        genes = np.zeros(len(self.lower))
        sites = np.array(self._problem.sites_of(design), np.int64)
        slots = sites if self._switched else np.arange(len(sites))

        def put(name: str, values: Floats) -> None:
            part = genes[self.parts[name]]
            if part.size and len(sites):
                is_shared = asset.uniform and name in ("kw", "kwh", "hours")
                rows = part.reshape(1 if is_shared else self._slots, -1)
                rows[slots if len(rows) > 1 else [0]] = values.reshape(len(sites), -1)[: len(rows)]

        put("site", np.ones(len(sites)) if self._switched else (sites + 0.5) / len(self._problem.ports))
        for name, (low, high) in (("kw", asset.kw), ("kwh", asset.kwh)):
            put(name, (getattr(design, name) - low) / ((high - low) or 1.0))
        if asset.hours:
            nearest = np.abs((design.kwh / design.kw)[:, None] - asset.hours).argmin(axis=1)
            put("hours", (nearest + 0.5) / len(asset.hours))
        gains_kwh = np.roll(design.start_kwh, -1, axis=1) - design.start_kwh
        put("curve", asset.cells.power_kw(0.0, gains_kwh) / design.kw[:, None])
        return np.clip(genes, self.lower, self.upper)

    def _place(self, genes: Floats) -> tuple[Ints, Floats]:
        """Each battery's site, and 1 if it is built."""
        if self._sites is not None:
            return np.tile(self._sites, (len(genes), 1)), np.ones(genes.shape)
        if not self._switched:
            return pick(genes, len(self._problem.ports)), np.ones(genes.shape)
        # Of the buses that are on, those with the highest genes get the batteries that are allowed.
        rank = np.argsort(np.argsort(-genes, axis=1, kind="stable"), axis=1)
        built = (genes > 0.5) & (rank < self._settings.batteries)
        return np.tile(np.arange(self._slots), (len(genes), 1)), built.astype(float)

    def _scheduled(self, plans: Plans) -> Plans:
        """With the best schedules for each candidate's sizes."""
        for candidate in range(len(plans)):
            design = Design.of(plans, candidate)
            built = [number for number, battery in enumerate(design.batteries) if battery.is_built]
            if not built or self._schedule is None:
                continue
            start = design.built()
            sized = self._schedule([self._asset.fixed(battery.kw, battery.kwh) for battery in start.batteries], start)
            if sized.has_design:
                for name in ("kva", "p_kw", "q_kvar", "start_kwh"):
                    getattr(plans, name)[candidate, built] = getattr(sized.design, name)
        return plans
