"""Transient runs of ngspice, on netlists from `export`, against harmonic balance."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from circuits import junction_line
from export_cases import (
    AWKWARD_NODES,
    PORTS,
    SIGNAL,
    cable_rows,
    coil_rows,
    design,
    first_column,
    josephson_designs,
    line,
    rows_of,
)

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


def printed_sweep(source, folder):
    """Run an export as it is, and return its frequencies and the voltages, [port, frequency]."""
    tw.export(source, folder / "export.cir", format="ngspice")
    output = ngspice((folder / "export.cir").read_text(), folder)
    rows = re.findall(r"^\d+\s+(\S+)\s+(\S+),\s+(\S+)\s*$", output, re.MULTILINE)
    table = np.array(rows, dtype=float).reshape(2, -1, 3)
    return table[0, :, 0], table[..., 1] + 1j * table[..., 2]


def ngspice_designs():
    laws = el.kinetic(2e-10, 1e-5) + el.taylor(1e-10, [0.2, 0.1])
    choke = [["Lchoke", "out", "a", 1.0], ["Lj1", "a", "0", 1e-9], ["C1", "in", "a", 1e-12]]
    squid = {"kind": "rf_squid", "critical_current": 5e-7, "beta": 0.7}
    soft = {"kind": "dc_squid", "critical_current": 2e-6, "flux": 0.47}
    return josephson_designs() | {
        "cables": design(cable_rows()),
        "other laws": design(rows_of(laws, laws), bias={"current": 6e-6}),
        "choke": design(PORTS + choke, bias={"current": 3e-7, "port": 2}),
        "no capacitance": design(rows_of(el.snail(2e-6, 0.2, flux=0.45))),
        "soft dc-SQUIDs": line(soft, 100, bias={"current": 3.5e-7}),
        "many flux quanta": line(squid | {"flux": 2.45}),
        "two points": line(squid, signal=SIGNAL | {"points": 2}),
        "linear": design([*PORTS, ["C1", "in", "a", 1e-12], ["C2", "a", "out", 1e-12]]),
    }


@pytest.mark.parametrize("name", ngspice_designs())
def test_the_ac_sweep_is_about_the_biased_state(name, tmp_path):
    source = ngspice_designs()[name]
    frequencies, volts = printed_sweep(source, tmp_path)
    assert frequencies.tolist() == [4e9, 6e9, 8e9]
    assert volts - [[1], [0]] == pytest.approx(first_column(source, frequencies), abs=1e-4)


@pytest.mark.parametrize("port", ["in", *AWKWARD_NODES])
def test_a_port_may_have_any_name(port, tmp_path):
    rows = [
        [name, port if a == "in" else a, b, value]
        for name, a, b, value in [*PORTS, ["Lj1", "in", "out", 1e-9]]
    ]
    frequencies, volts = printed_sweep(design(rows), tmp_path)
    assert volts[0] - 1 == pytest.approx(1 - 100 / (100 + 2e-9j * np.pi * frequencies), abs=1e-4)


def test_the_sweep_drives_the_designs_input_port(tmp_path):
    source = design(coil_rows(), signal=SIGNAL | {"in_port": 2, "out_port": 1})
    assert printed_sweep(source, tmp_path)[1][0] == pytest.approx(
        source.simulate().s(1, 2), abs=1e-4
    )


def test_a_pumped_deck_runs_as_it_is(tmp_path):
    element = {"kind": "snail", "critical_current": 2e-6, "ratio": 0.2, "plasma_frequency": 40e9}
    pump = {"frequency": 8e9, "current": 1e-7, "phase": 0.7}
    source = line(element, pump=pump, bias={"current": 2e-7})
    tw.export(source, tmp_path / "export.cir", format="ngspice")
    output = ngspice((tmp_path / "export.cir").read_text(), tmp_path)
    rows = re.findall(r"^\d+\t(\S+)\t\S+\t(\S+)", output, re.MULTILINE)
    time, volts = np.array(rows[-4000:], dtype=float).T
    found = 2 * np.mean(volts * np.exp(-2j * np.pi * 8e9 * time)) / 50
    wave = tw.solve_pump(source.circuit(), source.drives()).output_wave(2)
    assert found == pytest.approx(wave, rel=5e-3)


def test_a_bias_through_cables_gets_a_transient_run(tmp_path):
    source = design(cable_rows(), bias={"current": 1e-6})
    with pytest.warns(tw.TwpaWarning, match="in place of the ac sweep"):
        tw.export(source, tmp_path / "export.cir", format="ngspice")
    output = ngspice((tmp_path / "export.cir").read_text(), tmp_path)
    last = re.findall(r"^\d+\t\S+\t\S+\t(\S+)", output, re.MULTILINE)[-1]
    assert float(last) == pytest.approx(1e-6 * 25, rel=1e-3)  # the two ports share the bias
