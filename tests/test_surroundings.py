"""Transmission lines, measured blocks, and joining."""

import numpy as np
import pytest
import skrf
from circuits import junction_line

import pytwpa as tw
from pytwpa import elements as el

GRID = np.linspace(0, 80e9, 801)
SIGNAL = np.array([4e9, 5e9, 6.1e9])
PUMP = tw.Pump(frequency=7e9, current=6e-7)


def network(matrix, grid=GRID, z0=50):
    return skrf.Network(
        frequency=skrf.Frequency.from_f(grid, unit="Hz"),
        s=np.broadcast_to(matrix, (len(grid), *np.shape(matrix)[-2:])).astype(complex),
        z0=z0,
    )


def test_a_mismatched_line_matches_its_closed_form_even_at_half_waves(every_solver):
    frequency = np.array([0.25e9, 0.5e9, 1e9, 3.37e9])
    angle = 2 * np.pi * frequency * 1e-9
    result = tw.simulate(el.transmission_line(30, 1e-9), [], frequency)
    assert result.s(2, 1) == pytest.approx(
        1 / (np.cos(angle) + 0.5j * (0.6 + 1 / 0.6) * np.sin(angle)), abs=1e-12
    )
    assert not result.dataset.status.any()


def test_matched_cables_only_delay_an_amplifier(every_solver):
    cable = el.transmission_line(50, 0.37e-9)
    bare, cabled = (
        tw.simulate(c, PUMP, SIGNAL, harmonics=5, sidebands=4)
        for c in (junction_line(), tw.join(cable, junction_line(), cable))
    )
    assert cabled.s(2, 1) == pytest.approx(
        bare.s(2, 1) * np.exp(-4j * np.pi * SIGNAL * 0.37e-9), abs=1e-9
    )


def test_a_touchstone_block_equals_the_circuit_that_it_was_made_from(tmp_path):
    bond = tw.ladder(
        [tw.Cell(el.inductor(3e-10) + el.resistor(2), el.capacitor(4e-14))], impedance=(50, 35)
    )
    tw.export(tw.simulate(bond, [], GRID), tmp_path / "bond.s2p")
    drives = [PUMP, tw.Bias(current=4e-7)]
    options = {"harmonics": 5, "sidebands": 4, "loss_temperature": 1.0}
    lumped, measured = (
        tw.simulate(tw.join(part, junction_line()), drives, SIGNAL, **options)
        for part in (bond, el.n_port(tmp_path / "bond.s2p"))
    )
    assert abs(lumped.dataset.s - measured.dataset.s).max() < 1e-7
    assert measured.added_noise() == pytest.approx(lumped.added_noise(), abs=1e-7)


def test_an_isolator_passes_one_way_and_its_load_adds_noise(every_solver):
    isolator = el.n_port(network([[0, 0], [0.9, 0]]))
    bare, isolated = (
        tw.simulate(c, PUMP, SIGNAL, harmonics=5, sidebands=4, loss_temperature=0.5)
        for c in (junction_line(), tw.join(junction_line(), isolator))
    )
    assert isolated.s(2, 1) == pytest.approx(0.9 * bare.s(2, 1), abs=1e-9)
    assert abs(isolated.s(1, 2)).max() < 1e-12
    assert isolated.commutation_error.max() < 1e-9
    thermal = 0.5 / np.tanh(4.799243073e-11 * SIGNAL / 1.0)
    alone = tw.simulate(isolator, [], SIGNAL, loss_temperature=0.5)
    assert alone.dataset.noise_covariance.sel(out_port=1).values.ravel() == pytest.approx(thermal)
    assert alone.added_noise() == pytest.approx(0.19 * thermal / 0.81)


def test_a_circulator_has_no_admittance_matrix_and_works(every_solver):
    circulator = el.n_port(network(np.roll(np.eye(4), 1, axis=0)))
    joined = tw.join(circulator, junction_line(), connect=[((0, 2), (1, 1))])
    bare, result = (
        tw.simulate(c, PUMP, SIGNAL, harmonics=5, sidebands=4) for c in (junction_line(), joined)
    )
    assert result.s(4, 1) == pytest.approx(bare.s(2, 1), abs=1e-9)
    assert result.s(2, 1) == pytest.approx(bare.s(1, 1), abs=1e-9)


def test_a_bias_tee_carries_dc_to_the_line():
    tee = tw.Circuit.from_rows(
        [
            *(
                row
                for k, n in enumerate("abd", 1)
                for row in ([f"P{k}", n, "0", k], [f"R{k}", n, "0", 50])
            ),
            ["C1", "a", "b", 1e-10],
            ["L1", "d", "b", 1e-7],
        ]
    )
    block = el.n_port(tw.simulate(tee, [], GRID).to_network())
    point = tw.solve_pump(
        tw.join(block, junction_line(5), connect=[((0, 2), (1, 1))]),
        tw.Bias(current=1.5e-6, port=2),
    )
    assert point.element_phase("Lj_3_b", 0) == pytest.approx(np.arcsin(0.5), abs=1e-6)


def test_a_block_that_is_too_narrow_is_an_error_until_it_is_extended():
    through = network([[0, 1], [1, 0]], np.linspace(1e9, 20e9, 20))
    with pytest.raises(
        tw.InputError, match="SP_b: its data cover 1 GHz to 20 GHz.* needs 35 GHz.*extend"
    ):
        tw.solve_pump(tw.join(junction_line(), el.n_port(through)), PUMP, harmonics=5)
    held, bare = (
        tw.solve_pump(c, PUMP, harmonics=5)
        for c in (tw.join(junction_line(), el.n_port(through, extend="hold")), junction_line())
    )
    assert held.output_wave(2, 5) == pytest.approx(bare.output_wave(2, 5), rel=1e-8, abs=0)
    absorbed = tw.solve_pump(
        tw.join(junction_line(), el.n_port(through, extend="matched")), PUMP, harmonics=5
    )
    assert absorbed.output_power(2, 3) < 1e-20 * bare.output_power(2, 3)


def test_a_coarsely_measured_cable_keeps_its_magnitude():
    grid = np.linspace(1e9, 10e9, 31)
    delay = np.exp(-2j * np.pi * grid * 1e-9)[:, None, None] * np.array([[0, 1], [1, 0]])
    result = tw.simulate(el.n_port(network(delay, grid)), [], [4.15e9])
    assert result.s(2, 1) == pytest.approx(np.exp(-2j * np.pi * 4.15))


def test_an_active_block_is_warned_of():
    with pytest.warns(tw.TwpaWarning, match="not passive: it gains 6.02 dB"):
        el.n_port(network([[0, 0], [2, 0]]))


def test_joining_two_lines_equals_one_long_line():
    joined, whole = (
        tw.simulate(c, PUMP, SIGNAL, harmonics=5, sidebands=4)
        for c in (tw.join(junction_line(15), junction_line(25)), junction_line(40))
    )
    assert abs(joined.dataset.s - whole.dataset.s).max() < 1e-10
    with pytest.raises(tw.InputError, match="Still free"):
        tw.join(junction_line(2), junction_line(2), connect=[((0, 3), (1, 1))])
