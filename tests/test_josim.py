"""Transient runs of JoSIM, on netlists from `export`, against harmonic balance."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from export_cases import design, first_column, josephson_designs, line, rows_of

import pytwpa as tw
from pytwpa import elements as el

pytestmark = pytest.mark.skipif(
    shutil.which("josim-cli") is None, reason="JoSIM's josim-cli is not on the PATH"
)

PROBE = 1e-9  # A, of the incident signal
BEAT = 0.5e9  # every tone is a multiple of this
SETTLING = 6e-9


def josim(deck, folder):
    """Return the columns that a deck prints, with time first."""
    (folder / "deck.cir").write_text(deck)
    command = ["josim-cli", "-m", "-o", "out.csv", "deck.cir"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1).T


def exported(source, folder):
    tw.export(source, folder / "export.cir")
    return (folder / "export.cir").read_text()


def phasors(time, volts, frequency):
    """Take a Fourier component over the last two beats, under a Hann window."""
    window = np.sin(np.pi * BEAT / 2 * np.maximum(time - time[-1] + 2 / BEAT, 0)) ** 2
    kernel = window * np.exp(-2j * np.pi * frequency * time)
    steps = np.gradient(time)
    return 2 * volts @ (kernel * steps) / (window @ steps)


def measured_column(deck, frequency, folder):
    """Add a weak signal at port 1, and return S11 and S21."""
    plus, minus = re.search(r"pytwpa port 1 (\S+) (\S+)", deck).groups()
    probe = f"Isignal {minus} {plus} sin(0 {2 * PROBE} {frequency})"
    deck = re.sub(r"\.tran (\S+) .*", rf"{probe}\n.tran \1 {SETTLING + 2 / BEAT}", deck)
    time, *volts = josim(deck, folder)
    return phasors(time, np.array(volts), frequency) / (-50j * PROBE) - [1, 0]


@pytest.mark.parametrize("name", josephson_designs())
def test_scattering_agrees(name, tmp_path):
    source = josephson_designs()[name]
    found = measured_column(exported(source, tmp_path), 6e9, tmp_path)
    assert found == pytest.approx(first_column(source, [6e9])[:, 0], abs=2e-3)


def test_gain_and_the_pumps_phase_agree(tmp_path):
    element = {"kind": "junction", "critical_current": 0.5e-6, "plasma_frequency": 30e9}
    source = line(element, 60, pump={"frequency": 6e9, "current": 2.4e-7, "phase": 0.7})
    expected = first_column(source, [5.5e9])[1, 0]
    found = measured_column(exported(source, tmp_path), 5.5e9, tmp_path)[1]
    assert 20 * np.log10(abs(expected)) > 1
    assert 20 * np.log10(abs(found / expected)) == pytest.approx(0, abs=0.03)
    time, _, volts = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1).T
    wave = tw.solve_pump(source.circuit(), source.drives()).output_wave(2)
    assert phasors(time, volts, 6e9) / 50 == pytest.approx(wave, rel=0.02)


@pytest.mark.parametrize("critical_current", [2e-8, 5e-7, 1e-3])
def test_a_fine_step_runs_as_it_is(critical_current, tmp_path):
    series = el.junction(critical_current) | el.capacitor(critical_current * 5e-8)
    pump = {"frequency": 20e9, "current": 1e-9}
    source = design(rows_of(*[series] * 3), pump=pump)
    time, _, volts = josim(exported(source, tmp_path), tmp_path)
    wave = tw.solve_pump(source.circuit(), source.drives()).output_wave(2)
    assert phasors(time, volts, 20e9) / 50 == pytest.approx(wave, rel=0.01)


def test_junctions_without_capacitance_run_with_a_warning(tmp_path):
    source = design(rows_of(el.snail(2e-6, 0.2, flux=0.3), el.junction(2e-6) + el.inductor(1e-10)))
    with pytest.warns(tw.TwpaWarning, match="no capacitance"):
        deck = exported(source, tmp_path)
    expected = first_column(source, [6e9])[:, 0]
    assert measured_column(deck, 6e9, tmp_path) == pytest.approx(expected, abs=2e-3)
