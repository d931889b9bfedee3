"""Transient runs of ngspice, on netlists from `export`, against harmonic balance."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from circuits import junction_line

import pytwpa as tw
from pytwpa import elements as el

pytestmark = pytest.mark.skipif(shutil.which("ngspice") is None, reason="ngspice is not installed")

BEAT = 0.1e9  # every tone is a multiple of this
STEP, SETTLING = 0.25e-12, 14e-9


def ngspice(deck, folder):
    (folder / "deck.cir").write_text(deck)
    done = subprocess.run(
        ["ngspice", "-b", "deck.cir"], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def transient_gain_db(circuit, pump, signal, bias, folder):
    """Ramp the drives up smoothly, wait, and take the signal's Fourier component over one beat."""
    tw.export(circuit, folder / "line.cir", format="ngspice")
    text = (folder / "line.cir").read_text()
    first, last = (re.search(rf"pytwpa port {k} (\S+)", text)[1] for k in (1, 2))
    tones = "+".join(
        f"{2 * tone.current}*cos({2 * np.pi * tone.frequency}*time)" for tone in (pump, signal)
    )
    deck = text[: text.index("Iport")] + (
        f"Bdrive 0 {first} I=tanh((time/2e-9)^2)*({bias}+{tones})\n.options reltol=1e-6 "
        f"abstol=1e-15 vntol=1e-11 method=trap\n.control\ntran {STEP} {SETTLING + 1 / BEAT} "
        f"{SETTLING} {STEP} uic\nlinearize v({last})\nwrdata out.txt v({last})\nquit\n.endc\n.end\n"
    )
    ngspice(deck, folder)
    time, volts = np.loadtxt(folder / "out.txt")[-round(1 / BEAT / STEP) :].T
    return 20 * np.log10(
        abs(2 * np.mean(volts * np.exp(-2j * np.pi * signal.frequency * time)))
        / (50 * signal.current)
    )


def three_wave_line():
    return tw.ladder(
        [
            tw.Cell(
                el.rf_squid(0.5e-6, 0.8) | el.capacitor(5e-14) | el.resistor(5e4),
                el.capacitor(2.1e-13),
            )
        ]
        * 50
    )


def four_wave_line():
    return tw.ladder(
        [
            tw.Cell(
                el.junction(0.5e-6) | el.capacitor(2e-13) | el.resistor(5e4), el.capacitor(2.6e-13)
            )
        ]
        * 100
    )


@pytest.mark.parametrize(
    ("circuit", "pump", "bias", "frequency", "strong", "harmonics"),
    [
        (four_wave_line(), tw.Pump(frequency=5.3e9, current=2.8e-7), 0.0, 5.1e9, 7e-8, (11, 7)),
        (
            three_wave_line(),
            tw.Pump(frequency=9.7e9, current=1.8e-7),
            2.96e-6,
            4.3e9,
            1.2e-7,
            (8, 7),
        ),
    ],
    ids=["junction line", "biased three-wave line"],
)
def test_transient_gain_agrees_small_signal_and_compressed(
    circuit, pump, bias, frequency, strong, harmonics, tmp_path
):
    drives, signal = [pump, tw.Bias(current=bias)], tw.Pump(frequency=frequency, current=strong)
    small = tw.simulate(circuit, drives, [frequency]).gain_db()[0]
    point = tw.solve_pump(
        circuit, [*drives, signal], harmonics=harmonics, max_order=harmonics[0] + 2
    )
    compressed = 10 * np.log10(point.output_power(2, (0, 1)) / (strong**2 * 25))
    assert small > 2
    assert compressed < small - 0.5
    assert transient_gain_db(
        circuit, pump, tw.Pump(frequency=frequency, current=1e-9), bias, tmp_path
    ) == pytest.approx(small, abs=0.05)
    assert transient_gain_db(circuit, pump, signal, bias, tmp_path) == pytest.approx(
        compressed, abs=0.05
    )


def test_the_exported_deck_runs_as_it_is(tmp_path):
    cells = [
        tw.Cell(el.kinetic(2e-10, 1e-5) + el.taylor(1e-10, [0.2, 0.1]), el.capacitor(1e-13))
    ] * 5
    circuit = tw.join(junction_line(5), el.transmission_line(40, 1e-10), tw.ladder(cells))
    tw.export(circuit, tmp_path / "line.cir", format="ngspice")
    table = np.array(
        re.findall(
            r"^\d+\s+(\S+)\s+(\S+),\s+(\S+)\s*$",
            ngspice((tmp_path / "line.cir").read_text(), tmp_path),
            re.MULTILINE,
        ),
        dtype=float,
    )[16:]
    assert table[:, 1] + 1j * table[:, 2] == pytest.approx(
        tw.simulate(circuit, [], table[:, 0]).s(2, 1), abs=1e-4
    )  # it prints 5 digits
    assert len(table) == 16
