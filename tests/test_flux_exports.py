"""Exports of circuits that take flux from a coil, run in ngspice as they are written."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from export_cases import PORTS, design, first_column

import pytwpa as tw

FLUX_QUANTUM = 2.067833848e-15
needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
SNAIL = [["Lj1", "in", "0", 2.5e-9], ["Lj2", "b", "u", 5e-10]]
SNAIL += [["Lj3", "u", "v", 5e-10], ["Lj4", "v", "0", 5e-10]]
SQUID = [["Lj1", "in", "0", 1e-9], ["Lj2", "b", "0", 3e-9]]


def beside_a_coil(loop, quanta, *, k=0.5, choke=1e-12):
    coils = [["Ll", "in", "b", 2e-11], ["Lc", "out", "c", 2e-10], ["K1", "Ll", "Lc", k]]
    current = quanta * FLUX_QUANTUM / (k * np.sqrt(2e-11 * 2e-10))
    rows = [*PORTS, *coils, ["Lchoke", "c", "0", choke], *loop]
    return design(rows, bias={"current": current, "port": 2})


def printed_volts(source, folder):
    """Return the voltages of the ac sweep, [port, frequency]."""
    tw.export(source, folder / "a.cir", format="ngspice")
    output = subprocess.check_output(["ngspice", "-b", folder / "a.cir"], text=True, timeout=20)
    rows = re.findall(r"^\d+\s+\S+\s+(\S+),\s+(\S+)\s*$", output, re.MULTILINE)
    return (np.array(rows, dtype=float) @ [1, 1j]).reshape(2, 3)


@needs_ngspice
@pytest.mark.parametrize("loop", [SNAIL, SQUID], ids=["SNAIL", "dc-SQUID"])
@pytest.mark.parametrize(("quanta", "choke"), [(0.7, 1e-12), (-3.4, 1e-12), (1.2, 0.6)])
def test_ngspice_keeps_the_dc_state_at_any_flux(loop, quanta, choke, tmp_path):
    source = beside_a_coil(loop, quanta, choke=choke)
    expected = first_column(source, source.signal())
    assert printed_volts(source, tmp_path) - [[1], [0]] == pytest.approx(expected, abs=1e-4)


def test_the_starting_state_is_no_part_of_the_circuit_that_is_read_back(tmp_path):
    source = beside_a_coil(SNAIL, 0.7)
    tw.export(source, tmp_path / "a.cir", format="ngspice")
    with pytest.warns(tw.TwpaWarning, match="set aside"):
        circuit = tw.read_netlist(tmp_path / "a.cir")
    found = tw.simulate(circuit, source.drives(), [5e9]).s(1, 1)
    assert found == pytest.approx(-0.181 + 0.983j, abs=1e-3)


@needs_ngspice
def test_a_port_that_runs_up_from_ground_is_printed_by_itself(tmp_path):
    rows = [*PORTS[:2], ["L1", "in", "b", 1e-9], ["P2", "0", "b", 2], ["R2", "b", "0", 50]]
    through = 100 / (100 + 2e-9j * np.pi * np.array([4e9, 6e9, 8e9]))
    volts = printed_volts(design(rows), tmp_path)
    assert volts == pytest.approx(np.array([2 - through, -through]), abs=1e-4)


@pytest.mark.parametrize("k", [1.0, -1.0])
def test_julia_takes_a_perfect_coupling_and_the_fork_is_warned_of(k, tmp_path):
    tw.export(beside_a_coil(SQUID, 0.2, k=k), tmp_path / "a.jl")
    (written,) = re.findall(r'"K1".*?(-?1\.0)\b', (tmp_path / "a.jl").read_text())
    # There "b" ranks under "in", and "c" under "out", so both coils point as they do here.
    assert float(written) == k
    with pytest.warns(tw.TwpaWarning, match="perfect coupling of K1"):
        taylor = [["NL1", "b", "0", "poly 1e-9, 0, 0.5"], ["Lj1", "in", "0", 3e-9]]
        tw.export(beside_a_coil(taylor, 0.05, k=k), tmp_path / "b.jl")
