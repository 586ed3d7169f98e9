import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

_FOLDER = os.environ.get("COSIM_TEST_FEEDERS") and Path(os.environ["COSIM_TEST_FEEDERS"]).resolve()
PUBLIC_CIRCUITS = {
    "13": "13Bus/IEEE13Nodeckt.dss",
    "37": "37Bus/ieee37.dss",
    "123": "123Bus/IEEE123Master.dss",
    "ckt5": "ckt5/Master_ckt5.dss",
    "lv": "LVTestCase/Master.dss",
    "8500": "8500-Node/Master-unbal.dss",
}


@pytest.fixture
def public():
    """The master file of a public test circuit, by its short name."""
    if not _FOLDER:
        pytest.skip("set COSIM_TEST_FEEDERS to the folder of the public IEEE and EPRI circuits")
    return lambda name: _FOLDER / PUBLIC_CIRCUITS[name]


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
