"""The one private interface of OpenDSSDirect.py that the adapters use."""

from types import SimpleNamespace

import pytest

from cosim_adapters.errors import ComputationError
from cosim_adapters.opendss import context


def test_a_release_without_the_handle_on_the_c_library_is_named(monkeypatch):
    monkeypatch.setattr(context, "_idle", [])
    monkeypatch.setattr(context.opendssdirect, "NewContext", SimpleNamespace)
    with pytest.raises(ComputationError, match=r"pip install 'opendssdirect.py<0.10'"):
        context.borrow(context.Lease())
