"""The planning problem as one plain HiGHS model. It shares no code with cosim."""

import highspy
import numpy as np

ANNUITY = 0.06 / (1 - 1.06**-15)


def best_battery(
    net_kw, buy, sell=None, *, hours=1.0, per_kw=200.0, per_kwh=250.0, most=(2000, 12000), peaks=(), ratchet=0.0,
    import_kw=(-np.inf, np.inf), efficiency=0.9, retention=1.0, samples=None, exact=False,
):  # fmt: skip
    """The least annual cost with its kW and kWh, or None if no battery keeps the limits.

    `peaks` lists (steps, annual price per kW). With `exact`, binaries keep it from charging and discharging, or
    importing and exporting, at once. `samples` are (powers, imports, allowed), the last two [step, power]: the
    import is then a mix of them, and `net_kw` is not used.
    """
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 1e-7)
    steps, eta, wear = len(buy), efficiency**0.5, 120 / (2 * 0.8 * 6000)
    sell, year = buy if sell is None else sell, 8760 / steps
    kw, kwh = model.addVariable(0, most[0], ANNUITY * per_kw), model.addVariable(0, most[1], ANNUITY * per_kwh)
    stored = [model.addVariable() for _ in range(steps)]
    imports, big = [], 2e4
    for t in range(steps):
        charge, discharge = (model.addVariable(obj=year * wear * factor) for factor in (eta, 1 / eta))
        bought, sold = model.addVariable(0, big, year * buy[t]), model.addVariable(0, big, -year * sell[t])
        model.addConstr(stored[t] == retention * stored[t - 1] + hours * (eta * charge - discharge / eta))
        model.addConstrs([stored[t] <= 0.9 * kwh, stored[t] >= 0.1 * kwh, charge + discharge <= kw])
        if samples:
            powers, by_power, allowed = samples
            mix = [model.addVariable(0, float(ok)) for ok in allowed[t]]
            model.addConstr(model.qsum(mix) == 1)
            model.addConstr(model.qsum(w * p for w, p in zip(mix, powers, strict=True)) == discharge - charge)
            model.addConstr(model.qsum(w * p for w, p in zip(mix, by_power[t], strict=True)) == bought - sold)
        else:
            model.addConstr(bought - sold == net_kw[t] + charge - discharge)
        model.addConstr(import_kw[0] <= bought - sold <= import_kw[1])
        imports.append(bought - sold)
        for one, other, size in ((charge, discharge, most[0]), (bought, sold, big)) if exact else ():
            which = model.addBinary()
            model.addConstrs([one <= size * which, other <= size - size * which])
    tops = [model.addVariable() for _ in peaks]
    for top, (within, price) in zip(tops, peaks, strict=True):
        billed = model.addVariable(obj=price)
        model.addConstrs([billed >= top, *(billed >= ratchet * other for other in tops)])
        model.addConstrs([imports[t] <= top for t in within])
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return model.getObjectiveValue(), model.val(kw), model.val(kwh)


def best_batteries(
    net_kw, buy, rows, *, sites, batteries, most_kw, per_site=0.0, per_kw_year=0.0, products=(), least_kw=0.0
):
    """The least annual cost of up to so many batteries on a feeder without losses, with their powers [site, step].

    Each of `rows` is (step, factors, bound), for factors · powers ≤ bound. `most_kw` and `per_site` may be by site,
    and `products` are (kW, kWh, price). None if no batteries keep the rows.
    """
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 0)
    model.setOptionValue("mip_abs_gap", 1.0)
    steps, eta, wear = len(buy), 0.9**0.5, 120 / (2 * 0.8 * 6000)
    year, built, powers = 8760 / steps, [], []
    for most, fixed in zip(np.broadcast_to(most_kw, sites), np.broadcast_to(per_site, sites), strict=True):
        built.append(model.addBinary(ANNUITY * fixed))
        kw, kwh = (model.addVariable(obj=0 if products else ANNUITY * price) for price in (200, 250))
        model.addConstrs([kw <= most * built[-1], kw >= least_kw * built[-1], kwh <= 6 * np.max(most_kw) * built[-1]])
        if products:
            units, taken = (
                [model.addIntegral(obj=ANNUITY * price) for *_, price in products],
                [model.addBinary() for _ in products],
            )
            model.addConstrs([model.qsum(taken) <= 1, *(n <= 100 * flag for n, flag in zip(units, taken, strict=True))])
            for size, column in ((kw, 0), (kwh, 1)):
                model.addConstr(
                    size == model.qsum(n * product[column] for n, product in zip(units, products, strict=True))
                )
        stored, powers = [model.addVariable() for _ in range(steps)], [*powers, []]
        for t in range(steps):
            charge, discharge = (
                model.addVariable(obj=year * (wear * eta + buy[t])),
                model.addVariable(obj=year * (wear / eta - buy[t])),
            )
            model.addConstr(stored[t] == stored[t - 1] + eta * charge - discharge / eta)
            model.addConstrs([stored[t] <= 0.8 * kwh, charge + discharge <= kw])
            powers[-1].append(discharge - charge)
    model.addConstr(model.qsum(built) <= batteries)
    peak = model.addVariable(obj=per_kw_year)
    model.addConstrs([net_kw[t] - model.qsum(power[t] for power in powers) <= peak for t in range(steps)])
    for t, factors, bound in rows:
        model.addConstr(
            model.qsum(float(factor) * power[t] for factor, power in zip(factors, powers, strict=True)) <= bound
        )
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return model.getObjectiveValue() + year * net_kw @ buy, np.array(
        [[model.val(p) for p in power] for power in powers]
    )
