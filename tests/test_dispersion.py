import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import dispersion
from pytwpa import elements as el
from pytwpa.dispersion import cell_chain

L, C = 1e-10, 4e-14
CUTOFF = 1 / (np.pi * np.sqrt(L * C))
PLAIN = tw.Cell(el.inductor(L), el.capacitor(C))


@pytest.fixture(autouse=True, scope="module", params=["numba", "by size"])
def either_sweeps(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numba":
            patch.setattr(cell_chain, "_FEW_CELLS", 0)
        yield


def loaded(cells, capacitance, inductance=0.0, scale=1.0):
    wave = 2 * np.cos(2 * np.pi * np.arange(cells) / cells)
    return [
        tw.Cell(
            el.inductor(scale * L * (1 + inductance * x)),
            el.capacitor(scale * C * (1 + capacitance * x)),
        )
        for x in wave
    ]


def test_a_plain_ladder_matches_its_closed_forms():
    ratio = np.array([1e-6, 0.1, 0.5, 0.9])
    wave = dispersion.bloch(PLAIN, ratio * CUTOFF)
    assert wave.k == pytest.approx(2 * np.arcsin(ratio), rel=1e-9)
    assert wave.half_trace == pytest.approx(1 - 2 * ratio**2)
    assert wave.impedance == pytest.approx(50 * (np.sqrt(1 - ratio**2) + 1j * ratio))
    assert wave.group_velocity == pytest.approx(np.sqrt(1 - ratio**2) / np.sqrt(L * C), rel=1e-6)
    assert wave.transmission() == pytest.approx(
        1 - abs((wave.impedance - 50) / (wave.impedance + 50)) ** 2
    )
    assert np.linalg.det(wave.abcd) == pytest.approx(1)
    above = dispersion.bloch(PLAIN, [2 * CUTOFF])
    assert (above.attenuation[0], above.k[0], above.group_velocity[0]) == pytest.approx(
        (2 * np.arccosh(2), np.pi, 0)
    )
    assert dispersion.stopbands(PLAIN, 0, 3 * CUTOFF) == [pytest.approx((CUTOFF, 3 * CUTOFF))]


def test_a_supercell_of_equal_cells_unfolds_to_the_cells_own_wavenumber():
    frequency = np.linspace(0.01, 0.99, 50) * CUTOFF
    wave = dispersion.bloch([PLAIN] * 7, frequency)
    assert wave.k == pytest.approx(2 * np.arcsin(frequency / CUTOFF))
    assert np.exp(7j * wave.k_reduced) == pytest.approx(np.exp(7j * wave.k))
    assert abs(wave.k_reduced).max() <= np.pi / 7
    assert dispersion.stopbands([PLAIN] * 7, 0, 0.99 * CUTOFF) == []


def test_a_left_handed_line_has_negative_k_and_carries_power_forward():
    ratio = np.array([0.2, 0.7])
    wave = dispersion.bloch(tw.Cell(el.capacitor(C), el.inductor(L)), CUTOFF / 4 / ratio)
    assert wave.k == pytest.approx(-2 * np.arcsin(ratio))
    assert (wave.impedance.real > 0).all()
    assert (wave.group_velocity > 0).all()


def test_loss_gives_the_attenuation_that_a_long_line_shows():
    cell = tw.Cell(el.inductor(L) + el.resistor(0.05), el.capacitor(C, loss_tangent=1e-2))
    wave = dispersion.bloch(cell, [5e9, 20e9])
    short, long = (dispersion.line_s([cell] * n, [5e9, 20e9])[:, 1, 0] for n in (20_000, 21_000))
    assert long / short == pytest.approx(np.exp(-1000 * (wave.attenuation + 1j * wave.k)), rel=1e-6)


def test_a_deep_stopband_does_not_overflow():
    s = dispersion.line_s([PLAIN] * 20_000, [5 * CUTOFF, 1e4 * CUTOFF])
    assert (s[:, 1, 0] == 0).all()
    assert abs(s[:, 0, 0]) == pytest.approx(1)
    assert dispersion.bloch([PLAIN] * 2000, [5 * CUTOFF]).attenuation == pytest.approx(
        2 * np.arccosh(5)
    )


@given(st.integers(0, 10**6))
def test_k_rises_in_every_passband_and_the_edges_are_where_the_trace_says(seed):
    random = np.random.default_rng(seed)
    marks = np.sort(random.uniform(2e9, 40e9, random.integers(1, 5))).tolist()
    zeros, poles = (marks[::2], marks[1::2])[:: random.choice([1, -1])]
    branches = [
        tw.synthesis.foster(
            1.4, 60e9, zeros=zeros, poles=poles, branch=b, form=int(random.integers(1, 3))
        )
        for b in ("series", "shunt")
    ]
    cells = [tw.Cell(*branches), *loaded(int(random.integers(1, 6)), random.uniform(0, 0.3))][
        : random.integers(1, 7)
    ]
    gaps = np.array(dispersion.stopbands(cells, 0.5e9, 80e9)).reshape(-1, 2)
    frequency = np.linspace(0.5e9, 80e9, 4001)[1:-1]
    wave = dispersion.bloch(cells, frequency)
    assert (
        ((frequency[:, None] > gaps[:, 0]) & (frequency[:, None] < gaps[:, 1])).any(axis=1)
        != wave.in_passband
    ).all()
    same_band = (
        wave.in_passband[1:]
        & wave.in_passband[:-1]
        & (np.diff(np.searchsorted(gaps[:, 0], frequency)) == 0)
    )
    assert (np.diff(wave.k)[same_band] > 0).all()
    assert (wave.group_velocity[wave.in_passband] > 0).all()


def test_the_determinant_matches_a_direct_one_with_complex_coefficients():
    from scipy.linalg import toeplitz

    k, omega = np.array([0.13, 0.5]), np.array([0.2, 0.77, 2.4])
    sign, log = dispersion.determinant(
        k, omega, capacitance={1: 0.1 + 0.2j, 2: -0.05j}, inductance={1: 0.15j}, order=4
    )
    c, inductance = toeplitz([1, 0.1 + 0.2j, -0.05j] + [0] * 6), toeplitz([1, 0.15j] + [0] * 7)
    for i, j in np.ndindex(2, 3):
        wavenumbers = np.diag(k[i] + np.arange(-4, 5))
        direct = np.linalg.det(
            omega[j] ** 2 * c - wavenumbers @ np.linalg.inv(inductance) @ wavenumbers
        )
        assert sign[i, j] * np.exp(log[i, j]) == pytest.approx(direct, rel=1e-9)
    assert np.isfinite(dispersion.determinant(k, omega, capacitance={1: 0.2}, order=150)[1]).all()


@given(st.floats(0.01, 0.3), st.floats(0, 6.3))
def test_equal_modulation_of_l_and_c_opens_no_gap(size, angle):
    both = {1: size * np.exp(1j * angle)}
    omega = dispersion.band_diagram([0.5], capacitance=both, inductance=both, order=20).omega[0]
    assert omega[:4] == pytest.approx([0.5, 0.5, 1.5, 1.5], abs=1e-9)


def test_the_widest_stopband_is_narrower_than_the_two_by_two_estimate():
    lower, upper = dispersion.band_diagram([0.5], capacitance={1: 0.5}, order=30).omega[0, :2]
    assert 2 * (upper - lower) == pytest.approx(0.523, abs=1e-3)


def test_branches_know_their_harmonic_and_direction():
    bands = dispersion.band_diagram([0.2], capacitance={1: 0.05})
    assert bands.harmonic[0, :4].tolist() == [0, -1, 1, -2]
    assert bands.direction[0, :4].tolist() == [1, -1, 1, -1]


@pytest.mark.parametrize("either_sweeps", ["numba"], indirect=True)
@given(st.floats(0.05, 0.35), st.floats(-0.2, 0.02))
def test_the_lattice_approaches_the_continuum_as_cells_shrink(capacitance, inductance):
    continuum = dispersion.band_diagram(
        [0.5], capacitance={1: capacitance}, inductance={1: inductance}
    ).omega[0, :2]
    errors = []
    for cells in (100, 1000):
        unit = 1 / np.sqrt(L * C)
        gap = dispersion.stopbands(
            loaded(cells, capacitance, inductance, 1 / cells), 0.2 * unit, 0.8 * unit
        )[0]
        errors.append(abs(np.array(gap) / unit - continuum).max())
    assert errors[1] < errors[0] / 30 < 1e-4
