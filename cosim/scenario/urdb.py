"""Read a record of OpenEI's Utility Rate Database into the tables that a user could have written by hand."""

import json
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text

_MOST_CHARACTERS = 5_000_000
_NO_LIMIT = 1e30
"""SAM writes a last tier's maximum as about 1e38."""
_DAYS = {"weekday": ["mon", "tue", "wed", "thu", "fri"], "weekend": ["sat", "sun"]}
_TIER_UNITS = {"kwh": "month", "kwh daily": "day", "kwh/kw": "kw"}
_CHARGE_UNITS = {"$/month": "per_month", "$/day": "per_day", "$/year": "per_year"}
_NEWER_NAMES = {
    "energyratestrux": "energyratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandratestrux": "demandratestructure",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "flatdemandstrux": "flatdemandstructure",
    "coincidentratestrux": "coincidentratestructure",
    "demandreactpwrcharge": "demandreactivepowercharge",
    "demandrateunits": "demandrateunit",
    "flatdemandunits": "flatdemandunit",
    "ratename": "name",
    "utilityname": "utility",
}
"""Those of the database's bulk download, in lower case, with the names of its API."""
_NOT_BILLED = {
    "demandreactivepowercharge": "Add it as [costs.reactive], with the share that the rate leaves free.",
    "coincidentratestructure": "Add it as [costs.coincident], with the times of the peaks.",
    "fixedchargeeaaddl": "It is for further meters.",
    "fueladjustmentsmonthly": "Add it to the prices by hand.",
}
_NET_METERING = "net metering"


class Translated(NamedTuple):
    """A record as a scenario's tables."""

    name: str
    tariff: dict[str, Any]
    costs: dict[str, dict[str, Any]]
    warnings: list[str]
    on_export: list[str]
    """Further warnings, unless the scenario says what export earns."""


def read_urdb(path: Path) -> Translated:
    """InputError for a file that holds no single record that can be billed."""
    return _Record(path).translate()


def _only_record(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path} is over the limit of {_MOST_CHARACTERS:,} characters. Save one rate by itself.")
    try:
        record = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not JSON ({error.msg}). Download the rate as JSON."
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: this is no record of a rate. Download the rate as JSON.") from error
    records = record.get("items", [record]) if isinstance(record, dict) else record
    if not isinstance(records, list) or len(records) != 1 or not isinstance(records[0], dict):
        count = len(records) if isinstance(records, list) else 0
        raise InputError(
            f"{path} holds {count} rates. Download the one that you want, by its label and with detail=full."
        )
    return {
        _NEWER_NAMES.get(key.lower(), key.lower()): value
        for key, value in records[0].items()
        if value not in (None, "", [])
    }


class _Record:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._fields = _only_record(path)
        self._warnings: list[str] = []
        self._on_export: list[str] = []

    def _fault(self, field: str, problem: str) -> InputError:
        return InputError(f"{self._path}: {field} {problem}. Correct it, or write the tariff by hand.")

    def translate(self) -> Translated:
        fields = self._fields
        if not {"energyratestructure", "demandratestructure", "flatdemandstructure"} & fields.keys():
            raise InputError(f"{self._path} has no energy or demand rates. Download the rate with detail=full.")
        tariff = self._energy()
        costs = dict(self._flat_demand()) | dict(self._demand_by_time())
        for kind, amount, unit, older in (
            ("fixed", "fixedchargefirstmeter", "fixedchargeunits", {"fixedmonthlycharge": "per_month"}),
            (
                "minimum",
                "mincharge",
                "minchargeunits",
                {"minmonthlycharge": "per_month", "annualmincharge": "per_year"},
            ),
        ):
            if amounts := self._amounts(amount, unit, older):
                costs[kind] = {"kind": kind, **amounts}
        for field, advice in _NOT_BILLED.items():
            if _has_a_figure(fields.get(field)):
                self._warn(f"{field} is not billed. {advice}")
        name = ", ".join(str(fields[key]) for key in ("utility", "name") if key in fields)
        return Translated(name or self._path.name, tariff, costs, list(dict.fromkeys(self._warnings)), self._on_export)

    def _warn(self, text: str) -> None:
        self._warnings.append(f"{self._path.name}: {text}")

    def _number(self, field: str, value: Any) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = float("nan")
        if isinstance(value, bool) or not isfinite(number):
            raise self._fault(field, f"has {str(value)[:30]!r} where a number belongs")
        return number

    def _list(self, field: str, value: Any, length: int | None = None) -> list[Any]:
        if not isinstance(value, list) or len(value) != (length or len(value)):
            raise self._fault(field, f"must be a list of {length}" if length else "must be a list")
        return value

    def _structure(self, field: str) -> list[list[dict[str, Any]]]:
        """By period, its tiers. Each has a "price", and "above" from the maximum of the one before it."""
        periods = []
        for period in self._list(field, self._fields.get(field, [])):
            if isinstance(period, dict) and len(period) == 1:  # as in {"energyRateTiers": [...]}
                (period,) = period.values()
            tiers = []
            above = 0.0
            listed = self._list(field, period) or [{}]
            for given in listed:
                if not isinstance(given, dict):
                    raise self._fault(field, "must have a table for each tier")
                tier = {key.lower(): value for key, value in given.items()}
                if "rate" in tier and tier["rate"] is None:
                    self._warn(f"{field} has a rate of null, which is billed as 0.")
                figures = {
                    key: self._number(field, tier[key])
                    for key in ("rate", "adj", "sell", "max")
                    if tier.get(key) is not None
                }
                price = round(figures.get("rate", 0.0) + figures.get("adj", 0.0), 12)
                tiers.append(
                    {"price": price, "sell": figures.get("sell", 0.0), "above": above, "unit": tier.get("unit")}
                )
                if not 0 < figures.get("max", 0.0) < _NO_LIMIT:
                    if len(tiers) < len(listed):
                        self._warn(f"{field} has a tier without a maximum, so the tiers after it are not billed.")
                    break
                if figures["max"] <= above:
                    raise self._fault(field, "has tiers whose maximums do not rise")
                above = figures["max"]
            periods.append(tiers)
        return periods

    def _period_numbers(self, field: str, values: Any, length: int, periods: int) -> list[int]:
        numbers = [self._number(field, value) for value in self._list(field, values, length)]
        if wrong := [number for number in numbers if number not in range(periods)]:
            raise self._fault(field, f"names period {wrong[0]:g}, and the rates have periods 0 to {periods - 1}")
        return [int(number) for number in numbers]

    def _windows(self, kind: str, periods: int) -> dict[int, list[dict[str, Any]]]:
        """By period, its parts of the calendar. `kind` is "energy" or "demand"."""
        months_of: dict[tuple[int, str, int, int], list[int]] = {}
        for day in _DAYS:
            field = f"{kind}{day}schedule"
            if field not in self._fields and periods > 1:
                raise self._fault(field, "is missing")
            for month, row in enumerate(self._list(field, self._fields.get(field, [[0] * 24] * 12), 12), 1):
                hour = 0
                for period, run in groupby(self._period_numbers(field, row, 24, periods)):
                    end = hour + len(list(run))
                    months_of.setdefault((period, day, hour, end), []).append(month)
                    hour = end
        windows: dict[int, list[dict[str, Any]]] = {}
        for (period, day, start, end), months in months_of.items():
            other_day = "weekend" if day == "weekday" else "weekday"
            is_every_day = months_of.get((period, other_day, start, end)) == months
            if is_every_day and day == "weekend":
                continue
            window = {
                "months": months if len(months) < 12 else None,
                "weekdays": None if is_every_day else _DAYS[day],
                "hours": [start, end] if end - start < 24 else None,
            }
            windows.setdefault(period, []).append({key: value for key, value in window.items() if value})
        return dict(sorted(windows.items()))

    def _energy(self) -> dict[str, Any]:
        periods = self._structure("energyratestructure") or [[{"price": 0.0, "sell": 0.0}]]
        windows = self._windows("energy", len(periods))
        prices = {number: self._energy_prices(periods[number]) for number in windows}
        is_net_metered = str(self._fields.get("dgrules", "")).lower() == _NET_METERING or self._fields.get(
            "usenetmetering"
        )
        if is_net_metered and not any(each["export_per_kwh"] for each in prices.values()):
            self._on_export.append(
                f"{self._path.name}: dgrules is not billed. The rate allows net metering but gives no price for "
                "export, so export earns nothing. To credit it, set export_per_kwh or net_metering in [tariff]."
            )
        first, *others = windows
        return prices[first] | {"period": [window | prices[number] for number in others for window in windows[number]]}

    def _energy_prices(self, tiers: list[dict[str, Any]]) -> dict[str, Any]:
        first = tiers[0]
        prices = {"import_per_kwh": first["price"], "export_per_kwh": first["sell"]}
        if any(tier["sell"] != first["sell"] for tier in tiers):
            self._warn("the sell prices of later tiers are not billed. All export earns that of the first tier.")
        for below, tier in pairwise(tiers):
            unit = str(below["unit"] or first["unit"] or "kWh")
            if unit.lower() not in _TIER_UNITS:
                raise self._fault(
                    "energyratestructure", f"has tiers in {unit[:30]}, and only kWh, kWh daily and kWh/kW can be billed"
                )
            further = {"above_kwh": tier["above"], "per": _TIER_UNITS[unit.lower()], "import_per_kwh": tier["price"]}
            prices.setdefault("tier", []).append(further)
        return prices

    def _demand_term(self, tiers: list[dict[str, Any]], unit_field: str) -> dict[str, Any] | None:
        """None for a period without a price."""
        if not any(tier["price"] for tier in tiers):
            return None
        unit = str(self._fields.get(unit_field, self._fields.get("demandunits", "kW")))
        if unit.lower() == "kva":
            self._warn(f"{unit_field} is kVA, and is billed as kW. The bill is too low by the power factor.")
        elif unit.lower() != "kw":
            raise self._fault(unit_field, f"is {unit[:30]}, and only kW can be billed")
        if any(tier["price"] < 0 for tier in tiers):
            raise self._fault(unit_field.replace("unit", "structure"), "has a negative price, which cannot be billed")
        term: dict[str, Any] = {"kind": "peak", "per_kw_year": 0.0, "per_kw_month": tiers[0]["price"]}
        if len(tiers) > 1:
            term["tier"] = [{"above_kw": tier["above"], "per_kw_month": tier["price"]} for tier in tiers[1:]]
        if minutes := self._number("demandwindow", self._fields.get("demandwindow", 0)):
            term["interval_minutes"] = minutes
        return term

    def _flat_demand(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """A term for each set of months that has the same price and the same ratchet."""
        periods = self._structure("flatdemandstructure")
        if not periods:
            self._warn_of_idle_ratchet()
            return
        if "flatdemandmonths" not in self._fields and len(periods) > 1:
            raise self._fault("flatdemandmonths", "is missing")
        numbers = self._period_numbers(
            "flatdemandmonths", self._fields.get("flatdemandmonths", [0] * 12), 12, len(periods)
        )
        months_of: dict[str, list[int]] = {}
        for month, (number, ratchet) in enumerate(zip(numbers, self._ratchets(), strict=True), 1):
            if term := self._demand_term(periods[number], "flatdemandunit"):
                months_of.setdefault(json.dumps(term | ratchet), []).append(month)
        for number, (term_text, months) in enumerate(months_of.items(), 1):
            name = "demand" if len(months_of) == 1 else f"demand_{number}"
            yield name, json.loads(term_text) | ({"months": months} if len(months) < 12 else {})

    def _ratchets(self) -> list[dict[str, Any]]:
        """By month, the keys of its ratchet."""
        fields = self._fields
        field = "demandratchetpercentage"
        by_month = [self._share(field, share) for share in self._list(field, fields.get(field, [0] * 12), 12)]
        share = self._share("lookbackpercent", fields.get("lookbackpercent", 0))
        if not share:
            return [{"ratchet": each} if each else {} for each in by_month]
        if any(each > share for each in by_month):
            self._warn(f"{field} is not billed, since the rate has a lookbackpercent too.")
        flags = self._list("lookbackmonths", fields.get("lookbackmonths", [False] * 12), 12)
        remembered = [
            month for month, flag in enumerate(flags, 1) if _has_a_figure(flag) or str(flag).lower() == "true"
        ]
        memory = int(self._number("lookbackrange", fields.get("lookbackrange", 0)))
        ratchet: dict[str, Any] = {"ratchet": share, "ratchet_months": memory or 11}
        if remembered and (len(remembered) < 12):
            ratchet["ratchet_from_months"] = remembered
        return [ratchet] * 12

    def _share(self, field: str, value: Any) -> float:
        """Some records give it in percent."""
        share = self._number(field, value)
        if not 0 <= share <= 100:
            raise self._fault(field, f"is {share:g}, which is no share")
        return share / 100 if share > 1 else share

    def _warn_of_idle_ratchet(self) -> None:
        for field in ("demandratchetpercentage", "lookbackpercent"):
            if _has_a_figure(self._fields.get(field)):
                self._warn(f"{field} is not billed, since it acts on a flat demand charge and the rate has none.")

    def _demand_by_time(self) -> Iterator[tuple[str, dict[str, Any]]]:
        periods = self._structure("demandratestructure")
        for number, windows in self._windows("demand", len(periods)).items() if periods else ():
            if term := self._demand_term(periods[number], "demandrateunit"):
                yield f"demand_period_{number + 1}", term | (windows[0] if len(windows) == 1 else {"windows": windows})

    def _amounts(self, field: str, unit_field: str, older: Mapping[str, str]) -> dict[str, float]:
        """A fixed or a minimum charge, from its newer fields or else from its older ones."""
        fields = self._fields
        amounts = {key: self._number(name, fields[name]) for name, key in older.items() if name in fields}
        if field in fields:
            unit = str(fields.get(unit_field, "$/month"))
            if unit.lower() not in _CHARGE_UNITS:
                raise self._fault(unit_field, f"is {unit[:30]}, and must be $/day, $/month or $/year")
            amounts.pop("per_month", None)
            amounts[_CHARGE_UNITS[unit.lower()]] = self._number(field, fields[field])
        return {key: amount for key, amount in amounts.items() if amount}


def _has_a_figure(value: Any) -> bool:
    """Whether it is or holds any number but 0."""
    if isinstance(value, dict):
        return any(_has_a_figure(each) for key, each in value.items() if key != "max")
    if isinstance(value, list):
        return any(map(_has_a_figure, value))
    try:
        return float(value) != 0
    except (TypeError, ValueError, OverflowError):
        return False


def with_urdb(tables: dict[str, Any]) -> tuple[dict[str, Any], Translated | None]:
    """A scenario's tables with the record of `tariff.urdb` written out in its place, and that record if it has one."""
    given = tables.get("tariff")
    costs = tables.get("costs", {})
    if not isinstance(given, dict) or not isinstance(given.get("urdb"), str) or not isinstance(costs, dict):
        return tables, None
    if clashes := [key for key in ("import_per_kwh", "period", "tier") if key in given]:
        raise InputError(
            f"the record gives the prices, so tariff.{clashes[0]} cannot. Leave one out, or use tariff.scale."
        )
    if not Path(given["urdb"]).is_file():
        raise InputError(f"there is no file {given['urdb']}. Correct the path.")
    record = read_urdb(Path(given["urdb"]))
    tariff = record.tariff | {key: value for key, value in given.items() if key != "urdb"}
    if "export_per_kwh" in given or given.get("net_metering"):
        tariff["period"] = [
            {key: value for key, value in each.items() if key != "export_per_kwh"} for each in tariff["period"]
        ]
        tariff["export_per_kwh"] = given.get("export_per_kwh")
        record = record._replace(on_export=[])
    own = {
        name: term | costs[name] if isinstance(costs.get(name), dict) else term for name, term in record.costs.items()
    }
    return tables | {"tariff": tariff, "costs": {"peak": {"weight": 0.0}} | costs | own}, record
