"""What the parts behind a Design keep, and what they must not build."""

from pathlib import Path

import pytest

import pytwpa as tw
from pytwpa.base import limits
from pytwpa.design.device import Device

DESIGN = Path(__file__).parent / "data" / "format-1" / "design.toml"


def test_only_designs_that_differ_in_their_drives_share_a_circuit():
    design = tw.read_design(DESIGN)
    assert design.with_values({"pump.current": 1e-7}).circuit() is design.circuit()
    assert design.with_values({"line.cells": 14}).circuit() is not design.circuit()


@pytest.mark.parametrize("method", ["simulate", "compress"])
def test_the_device_is_not_built_for_a_run_that_cannot_fit(method, monkeypatch):
    design = tw.read_design(DESIGN).with_values({"line.cells": 900_000})
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    monkeypatch.setattr(Device, "circuit", lambda _: pytest.fail("it was built"))
    with pytest.raises(tw.InputError, match="of memory"):
        getattr(design, method)()
