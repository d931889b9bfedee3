"""Small dispersion sweeps run in NumPy, and must agree with numba's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.dispersion import cell_chain, kernels, small_sweeps


def random_cells(random):
    def part(inductive):
        coil = el.inductor(random.uniform(0.5, 2) * 1e-10)
        plate = el.capacitor(random.uniform(0.5, 2) * 4e-14, loss_tangent=random.choice([0, 1e-3]))
        plain = coil if inductive else plate
        resonator = el.inductor(1e-10) | el.capacitor(random.uniform(1, 4) * 1e-12)
        choices = [plain, plain, plain + resonator, coil | plate, None]
        return choices[random.integers(len(choices))]

    cells = [tw.Cell(el.inductor(1e-10), part(False))]
    for _ in range(random.integers(100)):
        cells.append(tw.Cell(part(True), part(False) or el.capacitor(4e-14)))
    return cells


@given(st.integers(0, 10**6))
def test_numpy_and_numba_agree_in_bands_and_deep_in_stopbands(seed):
    random = np.random.default_rng(seed)
    chain = cell_chain.CellChain.of(random_cells(random))
    chain.scales[:] = random.uniform(0.7, 1.3, chain.scales.shape)
    omega = 10 ** random.uniform(8, 14, 150)
    job = chain.codes, chain.values, chain.spans, chain.scales, chain.depth, omega
    (abcd, logs), (small_abcd, small_logs) = kernels.cascade(*job), small_sweeps.cascade(*job)
    assert small_abcd * np.exp(small_logs - logs)[:, None] == pytest.approx(abcd, rel=1e-8, abs=0)
    wave = kernels.forward_wave(abcd)
    for small, compiled in zip(small_sweeps.forward_wave(abcd), wave, strict=True):
        assert small == pytest.approx(compiled, rel=1e-8, abs=0)
    phase = kernels.winding(*job, wave[1])
    assert small_sweeps.winding(*job, wave[1]) == pytest.approx(phase, abs=1e-8)


@given(st.integers(0, 10**6))
def test_both_give_lossless_cells_the_same_gaps_to_the_last_digit(seed):
    random = np.random.default_rng(seed)
    chain = cell_chain.CellChain.of(random_cells(random), lossless=True)
    chain.scales[:] = random.uniform(0.7, 1.3, chain.scales.shape)
    omega = 10 ** random.uniform(8, 14, 150)
    job = chain.codes, chain.values, chain.spans, chain.scales, chain.depth, omega
    gaps = [way.forward_wave(way.cascade(*job)[0])[2] for way in (kernels, small_sweeps)]
    assert gaps[0].tolist() == gaps[1].tolist()


def test_a_loading_does_not_depend_on_how_many_came_before(monkeypatch):
    found = []
    for rounds in (np.inf, -1):
        monkeypatch.setattr(cell_chain, "_FEW_ROUNDS", rounds)
        found.append(tw.read_design("ktwpa").loading())
    assert found[0] == found[1]
