"""The compiled core against an independent dense solver, and against its own symmetries."""

from functools import cache

import numpy as np
import pytest
from circuits import junction_line, random_rows, with_ports
from dense_solver import DenseSolver
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.solver.pump.solve import equations_for

SIGNAL = np.array([3.1e9, 5.9e9, 9.4e9])


def pump_for(seed):
    return tw.Pump(frequency=7.3e9, current=0.3e-6, port=1 + seed % 2)


@cache
def dense_answer(seed):
    odd = seed % 3 == 0
    rows, modes = (
        random_rows(seed, odd=odd, lossy=seed % 4 > 0),
        range(-4, 5, 2) if odd else range(-2, 3),
    )
    dense, pump = DenseSolver(rows), pump_for(seed)
    dense.pump(pump.frequency, pump.current, pump.port, 3, dc=not odd)
    s, leaked = map(np.array, zip(*(dense.scatter(f, modes) for f in SIGNAL), strict=True))
    return rows, list(modes), s, leaked


@pytest.mark.parametrize("seed", range(14))
def test_random_circuits_match_the_dense_solver(seed, every_solver):
    rows, modes, s, leaked = dense_answer(seed)
    result = tw.simulate(
        tw.Circuit.from_rows(rows, convention="spice"),
        pump_for(seed),
        SIGNAL,
        harmonics=3,
        sidebands=modes[-1],
    )
    kept = [modes.index(mode) for mode in result.dataset.in_mode.values]
    assert abs(result.dataset.s.values - s[:, :, kept][..., kept]).max() < 1e-8
    centre = modes.index(0)
    gain = abs(s[:, 1, centre, 0, centre]) ** 2
    ideal = np.where(gain > 1, 1 / (2 - 1 / gain), 1)
    efficiency = (
        gain / ((abs(s[:, 1, centre]) ** 2).sum(axis=(1, 2)) + leaked[:, 1, centre]) / ideal
    )
    assert result.quantum_efficiency(2, 1) == pytest.approx(efficiency, abs=1e-8)
    assert result.commutation_error.max() < 1e-9
    assert (result.dataset.solver == "sparse LU") == (every_solver == "sparse")
    assert not result.dataset.status.any()


@given(st.integers(0, 10**6))
def test_row_order_and_node_names_do_not_matter(seed):
    rows, random = random_rows(seed, cells=12), np.random.default_rng(seed)
    names = {
        row[side]: f"node {random.random()}" for row in rows for side in (1, 2) if row[0] != "K1"
    } | {"0": "0"}
    renamed = [
        [name, names.get(a, a), names.get(b, b), value] for name, a, b, value in reversed(rows)
    ]
    pump = tw.Pump(frequency=7.3e9, current=0.1e-6)
    first, second = (
        tw.simulate(
            tw.Circuit.from_rows(r, convention="spice"), pump, SIGNAL, harmonics=3, sidebands=2
        )
        for r in (rows, renamed)
    )
    assert abs(first.dataset.s - second.dataset.s).max() < 1e-9
    assert first.commutation_error.max() < 1e-9


def test_parallel_and_reversed_elements_give_the_same_answer():
    whole = [
        ["NL1", "a", "b", "poly 2e-10, 0.3, 0.1"],
        ["C1", "b", "0", 8e-14],
        ["L1", "b", "c", 1e-10],
    ]
    split = [["NL1", "a", "b", "poly 4e-10, 0.3, 0.1"], ["NL2", "b", "a", "poly 4e-10, -0.3, 0.1"]]
    split += [
        ["C1", "b", "0", 3e-14],
        ["C2", "0", "b", 5e-14],
        ["L1", "b", "c", 2e-10],
        ["L2", "c", "b", 2e-10],
    ]
    first, second = (
        tw.simulate(
            tw.Circuit.from_rows(with_ports(rows, "a", "c"), convention="spice"),
            pump_for(0),
            SIGNAL,
            harmonics=4,
            sidebands=3,
        )
        for rows in (whole, split)
    )
    assert abs(first.dataset.s - second.dataset.s).max() < 1e-12


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_jacobian_matches_finite_differences(seed, every_solver):
    drives = [pump_for(seed), tw.Pump(frequency=5.17e9, current=1e-7)][: 1 + (seed == 2)]
    steady = tw.solve_pump(
        tw.Circuit.from_rows(random_rows(seed, odd=seed == 0), convention="spice"),
        drives,
        harmonics=3,
    )._steady
    equations = equations_for(steady.problem, steady.modes, 1)
    direction = np.random.default_rng(seed).standard_normal(steady.x.shape)
    above, below = (
        equations.state(steady.x + step * direction, 1.0).residual for step in (1e-6, -1e-6)
    )
    change, slope = (above - below) / 2e-6, equations.state(steady.x, 1.0).slope
    jacobian = equations.jacobian(slope)
    assert abs(jacobian @ direction.ravel() - change.ravel()).max() < 1e-8 * abs(change).max()
    assert abs(equations.solve(slope, change[None])[0][0] - direction).max() < 1e-5
    assert (
        abs(
            equations.solve_again(jacobian.dot(steady.x.ravel()).reshape(change.shape)) - steady.x
        ).max()
        < 1e-9
    )
    back = equations.solve_transposed(
        slope, (jacobian.T @ direction.ravel()).reshape(direction.shape)
    )
    assert abs(back - direction).max() < 1e-8


@given(st.integers(0, 10**6))
def test_unpumped_lines_match_abcd_cascades(seed):
    random, frequency = np.random.default_rng(seed), np.linspace(1e9, 30e9, 9)
    omega, matrix, cells = 2 * np.pi * frequency, np.eye(2, dtype=complex), []
    for inductance, capacitance in random.uniform(0.5, 1.5, (60, 2)) * [2e-10, 8e-14]:
        cells.append(
            tw.Cell(el.kinetic(inductance, 1e-4), el.capacitor(capacitance, loss_tangent=1e-3))
        )
        z, y = 1j * omega * inductance, 1j * omega * capacitance / (1 + 1e-3j)
        matrix = matrix @ np.moveaxis([[1 + z * y, z], [y, np.ones(9)]], -1, 0)
    (a, b), (c, d) = np.moveaxis(matrix, 0, -1)
    total = a * 70 + b + c * 30 * 70 + d * 30
    result = tw.simulate(tw.ladder(cells, impedance=(30, 70)), [], frequency)
    assert result.s(2, 1) == pytest.approx(2 * np.sqrt(2100) / total, abs=1e-11)
    assert result.s(1, 1) == pytest.approx((a * 70 + b - c * 2100 - d * 30) / total, abs=1e-11)
    assert tw.dispersion.line_s(cells, frequency, impedance=(30, 70)) == pytest.approx(
        result.to_network().s, abs=1e-11
    )


def test_a_wide_mesh_goes_to_sparse_lu_and_matches_the_dense_solver():
    rows = [["Lj_a", "in", "hub", 2e-10]]
    for k in range(24):
        rows += [
            [f"Lj_{k}", "hub", f"s{k}", 3e-9 + 1e-10 * k],
            [f"C_{k}", f"s{k}", "0", 4e-15],
            [f"L_{k}", f"s{k}", "out", 2e-9],
        ]
    rows = with_ports(rows, "in", "out")
    dense = DenseSolver(rows)
    dense.pump(7.3e9, 3e-7, 1, 3, dc=False)
    result = tw.simulate(tw.Circuit.from_rows(rows), pump_for(0), [5e9], harmonics=3, sidebands=2)
    assert result.dataset.solver == result.dataset.pump_solver == "sparse LU"
    assert abs(result.dataset.s.values[0] - dense.scatter(5e9, [-2, 0, 2])[0]).max() < 1e-8


def test_a_circuit_with_no_ground_equals_its_grounded_twin():
    rows = junction_line(8).to_rows()
    floating = [
        [name, *("rail" if node == "0" else node for node in (a, b)), value]
        for name, a, b, value in rows
    ]
    first, second = (
        tw.simulate(tw.Circuit.from_rows(r), pump_for(0), SIGNAL, harmonics=5, sidebands=4)
        for r in (rows, floating)
    )
    assert abs(first.dataset.s - second.dataset.s).max() < 1e-10


def test_results_do_not_depend_on_the_number_of_threads():
    circuit, signal = junction_line(300, 1e-3), np.linspace(3e9, 11e9, 700)
    results = [
        tw.simulate(circuit, pump_for(0), signal, harmonics=5, sidebands=4, threads=n)
        for n in (1, 2, 5)
    ]
    assert all(result.dataset.identical(results[0].dataset) for result in results)


def test_chosen_outputs_equal_the_full_result(every_solver):
    point = tw.solve_pump(junction_line(30, 1e-3), pump_for(0), harmonics=5)
    full = tw.scatter(point, SIGNAL, sidebands=4)
    idler = tw.scatter(point, SIGNAL, sidebands=4, out_ports=[2], out_modes=[-2])
    assert idler.s(2, 1, -2) == pytest.approx(full.s(2, 1, -2), abs=1e-11)
    assert idler.quantum_efficiency() == pytest.approx(full.quantum_efficiency(), abs=1e-11)
    bare = tw.scatter(point, SIGNAL, sidebands=4, out_ports=[2], out_modes=[0], noise=False)
    assert bare.gain_db() == pytest.approx(full.gain_db(), abs=1e-10)
    with pytest.raises(tw.InputError, match="noise=False"):
        bare.quantum_efficiency()
    with pytest.raises(tw.InputError, match="out_modes"):
        bare.s(2, 1, -2)


@pytest.mark.parametrize("loss_tangent", [0.0, 1e-3])
@pytest.mark.parametrize("count", [1, 2, 3, 400])
def test_interpolation_and_shared_lanes_agree_with_the_direct_sweep(
    count, loss_tangent, every_solver, monkeypatch
):
    """Every cell differs, one of them holds a resonator, and the grid crosses it."""
    if every_solver == "sparse":
        pytest.skip("the general solver takes no shortcuts")
    spread = np.random.default_rng(count).uniform(0.97, 1.03, (600, 3))
    cells = [
        tw.Cell(
            el.junction(3e-6 * a) | el.capacitor(3e-14 * b),
            el.capacitor(4.4e-14 * c, loss_tangent=loss_tangent),
        )
        for a, b, c in spread
    ]
    if count > 3:
        cells[100] = tw.Cell(
            cells[100].series, el.capacitor(4e-14) + (el.inductor(1e-9) | el.capacitor(1e-12))
        )
    point, signal = (
        tw.solve_pump(tw.ladder(cells), tw.Pump(frequency=7.3e9, current=1e-6), harmonics=5),
        np.linspace(4e9, 7e9, count),
    )
    fast = tw.scatter(point, signal, sidebands=4, loss_temperature=0.3).dataset
    monkeypatch.setenv("PYTWPA_SOLVER", "direct")
    direct = tw.scatter(point, signal, sidebands=4, loss_temperature=0.3).dataset
    assert abs(fast.s - direct.s).max() < 1e-10
    assert abs(fast.noise_covariance - direct.noise_covariance).max() < 1e-9
    lanes = tw.solver.backend.LANES[every_solver]
    assert bool((fast.s != direct.s).any()) == (count > 3 or 2 * count <= lanes)
