"""Inverters' curves against EPRI's OpenDER, its model of IEEE 1547-2018, over voltage and output."""

import logging

import numpy as np
import pandas as pd
import pytest
from opender import DER, DER_BESS, DER_PV

import cosim
from support import write

STIFF = """
New Circuit.stiff bus1=b basekv=0.48 pu={} r1=0 x1=1e-9 r0=0 x0=1e-9
New Load.b bus1=b kv=0.48 kw=0 kvar=0
Set VoltageBases=[0.48]
CalcVoltageBases
"""
VOLTAGES_PU = [0.91, 0.95, 1.0, 1.05, 1.075, 1.09]


def opender_kva(kind, v_pu, p_pu):
    """Of a unit of 100 kW and 100 kVA with the standard's default curves, once it has settled."""
    logging.disable(logging.WARNING)
    try:
        DER.t_s = 1e4
        unit = kind()
        settings = unit.der_file
        settings.NP_VA_MAX = settings.NP_P_MAX = 100e3
        settings.NP_Q_MAX_INJ = settings.NP_Q_MAX_ABS = 44e3
        settings.QV_MODE_ENABLE = settings.PV_MODE_ENABLE = True
        unit.update_der_input(v_pu=v_pu, f=60, **{"p_dc_pu" if kind is DER_PV else "p_dem_pu": p_pu})
        unit.run()
    finally:
        logging.disable(logging.NOTSET)
    return complex(unit.p_out_kw, unit.q_out_kvar)


@pytest.mark.parametrize("v_pu", VOLTAGES_PU)
def test_pv(v_pu):
    outputs = [0.02, 0.06, 0.1, 0.15, 0.2, 0.6, 0.95, 1.0]
    plant = {"bus": "b", "kw": 100, "profile": "sun", "volt_var": True, "volt_watt": True}
    feeder = {"path": write("f.dss", STIFF.format(v_pu))}
    series = cosim.simulate({"feeder": feeder, "profiles": pd.DataFrame({"sun": outputs}), "pv": [plant]}).timeseries
    expected = [opender_kva(DER_PV, v_pu, output) for output in outputs]
    assert (-series["import_kw"] - 1j * series["import_kvar"]).tolist() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("v_pu", VOLTAGES_PU)
def test_battery(v_pu):
    shares = np.array([-1, -0.5, 0, 0.03, 0.1, 0.6, 1])
    chain = [{"kind": "schedule", "p_kw": 100 * shares}, "volt_watt", "volt_var"]
    battery = {"bus": "b", "kw": 100, "kwh": 1e4, "priority": "reactive", "controller": chain}
    feeder = {"path": write("f.dss", STIFF.format(v_pu))}
    series = cosim.simulate({"feeder": feeder, "time": {"steps": len(shares)}, "battery": [battery]}).timeseries
    expected = [opender_kva(DER_BESS, v_pu, share) for share in shares]
    assert (series["b1.p_kw"] + 1j * series["b1.q_kvar"]).tolist() == pytest.approx(expected, abs=0.02)
