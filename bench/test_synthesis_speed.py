import numpy as np
import pytest
from cases import sized
from circuits import random_rows
from measure import in_turns

import pytwpa as tw
from pytwpa.dispersion.harmonics import _pencil


def numpy_bloch(capacitances, frequency):
    """The KTWPA's supercell in real arithmetic, which only a lossless cell allows."""
    omega = 2 * np.pi * frequency
    plain = omega * 1e-10
    resonant = 1 / (
        1 / (omega * 102.07248379e-12)
        + 1 / (omega * 4.925128205e-9 - 1 / (omega * 53.55136828e-15))
    )
    x, y = [plain] * 8 + [resonant], [omega * value for value in capacitances]
    a, b, c, d = 1.0, 0.0, 0.0, 1.0
    for reactance, susceptance in zip(x, y, strict=True):
        b, d = b + a * reactance, d - c * reactance
        a, c = a - b * susceptance, c + d * susceptance
    trace = (a + d) / 2
    impedance = ((a - d) / 2 + 1j * np.sign(c) * np.sqrt(1 - trace**2 + 0j)) / (1j * c)
    voltage, current, phase = np.ones_like(impedance), 1 / impedance, 0.0
    for reactance, susceptance in zip(x[::-1], y[::-1], strict=True):
        current = current + 1j * susceptance * voltage
        before, voltage = voltage, voltage + 1j * reactance * current
        phase = phase + np.angle(voltage * before.conj())
    return phase / 9


def test_dispersion_sweep(benchmark, record):
    cells, frequency = (
        tw.read_design("ktwpa").supercell(),
        np.linspace(1e9, 25e9, sized(400_000, 4000)),
    )
    capacitances = [cell.shunt.values[0] for cell in cells]

    def baseline():  # in pieces that stay in cache
        return np.concatenate(
            [numpy_bloch(capacitances, part) for part in np.array_split(frequency, 100)]
        )

    wave = tw.dispersion.bloch(cells, frequency)
    assert np.median(abs(wave.k - baseline())) < 1e-9
    ours, theirs = in_turns(
        benchmark, lambda: tw.dispersion.bloch(cells, frequency).k, baseline, rounds=7
    )
    record(
        "synthesis",
        "unfolded k of the KTWPA's supercell",
        f"{theirs / ours:.1f} × NumPy",
        f"{1e9 * ours / len(frequency):.0f} ns a frequency; NumPy's form is written for this one "
        "lossless cell",
    )


def test_determinant_sweep(benchmark, record):
    k, omega, coefficients = (
        np.linspace(0, 0.5, 100),
        np.linspace(0.001, 2, 2000),
        {1: 0.05 + 0.02j, 3: 0.19},
    )

    def by_roots():
        pencil, whiten = _pencil(k, coefficients, None, 10)
        factors = omega[None, :] ** 2 - np.linalg.eigvalsh(pencil).T[:, :, None]
        product = factors.prod(axis=0)
        return np.sign(product), np.log(abs(product)) - 2 * np.log(abs(np.diag(whiten))).sum()

    def by_lu():
        pencil, _ = _pencil(k[:5], coefficients, None, 10)
        return np.linalg.slogdet(omega[:, None, None] ** 2 * np.eye(21) - pencil[:, None])

    assert tw.dispersion.determinant(k, omega, capacitance=coefficients)[1] == pytest.approx(
        by_roots()[1], abs=1e-8
    )
    ours, roots, lu = in_turns(
        benchmark,
        lambda: tw.dispersion.determinant(k, omega, capacitance=coefficients),
        by_roots,
        by_lu,
        rounds=7,
    )
    record(
        "synthesis",
        "21 × 21 determinant on 100 × 2000 points",
        f"{20 * lu / ours:.0f} × batched `slogdet`",
        f"{roots / ours:.1f} × NumPy given the same factoring into roots",
    )


def test_ktwpa_synthesis(benchmark, record):
    tw.read_design("ktwpa").circuit()
    benchmark.pedantic(lambda: tw.read_design("ktwpa").circuit(), rounds=sized(7, 1))
    record(
        "synthesis",
        "`ktwpa`, from file to circuit, warm",
        f"{benchmark.stats.stats.median:.2f} s",
        "",
    )


def test_building_from_rows(benchmark, record):
    rows = random_rows(0, cells=sized(5000, 50))
    benchmark.pedantic(lambda: tw.Circuit.from_rows(rows, convention="spice"), rounds=5)
    record(
        "synthesis",
        "`from_rows`, 5000 cells that all differ",
        f"{benchmark.stats.stats.median:.2f} s",
        f"{len(rows)} rows",
    )
