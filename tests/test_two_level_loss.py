"""Loss from two-level systems, against closed forms, a dense solver and central differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants, optimize

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.circuit.circuit import elements_of
from pytwpa.solver.model import off_axis
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.pump.solve import equations_for
from pytwpa.solver.stability.determinant import Determinant

PHI0 = constants.hbar / (2 * constants.e)


def polarisation(frequency, kelvin):
    if not kelvin:
        return np.ones_like(frequency)
    return np.tanh(constants.h * abs(frequency) / (2 * constants.k * kelvin))


def occupation(frequency, kelvin):
    if not kelvin:
        return np.zeros_like(frequency)
    return 1 / np.expm1(constants.h * abs(frequency) / (constants.k * kelvin))


def dielectric(capacitance, tangent, voltage, kelvin, constant=0.0):
    return el.capacitor(
        capacitance,
        loss_tangent=constant,
        tls_loss_tangent=tangent,
        tls_critical_voltage=voltage,
        tls_temperature=kelvin,
    )


def junction_line(cells, kelvin, *, tangent=4e-3, flux=None):
    element = el.junction(3e-6) if flux is None else el.snail(9e-6, 0.2, flux=flux)
    series = element | dielectric(50e-15, 2 * tangent, 2e-6, kelvin)
    shunt = dielectric(30e-15, tangent, 2e-5, kelvin, 1e-3) | dielectric(14e-15, 0.01, 1e-4, kelvin)
    return [tw.Cell(series, shunt)] * cells


@pytest.mark.parametrize("kelvin", [0.0, 0.15])
@pytest.mark.parametrize("drive", [0.01, 2.0, 300.0])
def test_a_line_attenuates_as_the_closed_form_says(drive, kelvin):
    """For v = V/Vc, dv/dn = −a·v/√(1 + v²), so √(1 + v²) − asinh(1/v) falls by a in each cell."""
    cells, inductance, capacitance, tangent, critical, frequency = (
        1500,
        50e-12,
        2e-14,
        0.02,
        1e-5,
        5e9,
    )
    cell = tw.Cell(el.inductor(inductance), dielectric(capacitance, tangent, critical, kelvin))
    omega = 2 * np.pi * frequency
    total = cells * omega * 50 * capacitance * tangent * polarisation(frequency, kelvin) / 2

    def integral(v):
        return np.hypot(1, v) - np.arcsinh(1 / v)

    left = optimize.brentq(lambda v: integral(drive) - integral(v) - total, drive / 9, drive)
    pump = tw.Pump(frequency=frequency, current=drive * critical / 50)
    point = tw.solve_pump(tw.ladder([cell] * cells), pump)
    lost = -np.log(point.transmission() + point.reflection())
    assert lost == pytest.approx(2 * np.log(drive / left), rel=3e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    decades=st.floats(-2, 5),
    detuning=st.floats(-2e-4, 2e-4),
    kelvin=st.sampled_from([0.0, 0.02, 0.3]),
    port=st.sampled_from([1e5, 1e7]),
)
def test_a_resonators_quality_rises_with_its_voltage(decades, detuning, kelvin, port):
    inductance, capacitance, tangent, critical = 1e-9, 1e-12, 3e-3, 1e-6
    omega = (1 + detuning) / np.sqrt(inductance * capacitance)
    frequency, voltage = omega / (2 * np.pi), critical * 10**decades
    loss = tangent * polarisation(frequency, kelvin) / np.hypot(1, voltage / critical)  # 1/Q
    admittance = omega * capacitance * (loss + 1j) + 1 / (1j * omega * inductance)
    rows = [
        ["P1", "1", "0", 1],
        ["R1", "1", "0", port],
        ["L1", "1", "0", inductance],
        ["C1", "1", "0", f"tls 1 pF, {tangent}, 1 uV, {kelvin}"],
    ]
    current = abs(voltage * (admittance + 1 / port) / 2)
    point = tw.solve_pump(tw.Circuit.from_rows(rows), tw.Pump(frequency=frequency, current=current))
    reflection = (1 - port * admittance) / (1 + port * admittance)
    assert point.output_wave(1) / current == pytest.approx(reflection, abs=1e-8)


def dense_solution(cells, kelvin, pump, signal):
    """Solve `junction_line` with dense matrices. Return the pump's wave, S21's row, and noise."""
    unit = np.eye(cells + 1)
    series, shunt, ends = unit[:-1] - unit[1:], unit[1:], unit[[0, -1]]
    real = 30e-15 / (1 + 1e-6)
    capacitors = [  # incidence, C', constant tangent, tan δ0, Vc
        (series, 50e-15, 0, 8e-3, 2e-6),
        (shunt, real, 1e-3, 4e-3, 2e-5),
        (shunt, 14e-15, 0, 0.01, 1e-4),
    ]

    def losses(omega, x):
        for across, capacitance, constant, tangent, critical in capacitors:
            saturation = np.hypot(1, abs(omega * PHI0 * across @ x) / critical)
            share = polarisation(omega / (2 * np.pi), kelvin) / saturation
            yield across, capacitance, capacitance * (constant + tangent * share)

    def linear(omega, x):
        return 1j * omega / 50 * ends.T @ ends + sum(
            across.T * (1j * omega * abs(omega) * loss - omega**2 * capacitance) @ across
            for across, capacitance, loss in losses(omega, x)
        )

    orders, inductance = np.array([1, 3, 5]), PHI0 / 3e-6
    waves = np.exp(2j * np.pi * np.outer(orders, np.arange(64) / 64))
    rates = 2 * np.pi * pump.frequency * orders

    def phases(x):
        return (series @ x.T @ waves).real

    def residual(flat):
        x = flat.view(complex).reshape(3, -1)
        currents = waves.conj() @ np.sin(phases(x)).T @ series / (32 * inductance)
        currents += [linear(omega, phasor) @ phasor for omega, phasor in zip(rates, x, strict=True)]
        currents[0, 0] -= 2 * pump.current / PHI0
        return inductance * currents.view(float).ravel()

    start = np.zeros((3, cells + 1), complex)
    start[0] = np.linalg.solve(
        linear(rates[0], start[0]) + series.T @ series / inductance,
        2 * pump.current / PHI0 * unit[0],
    )
    solved = optimize.root(residual, start.view(float).ravel(), tol=1e-13)
    assert abs(solved.fun).max() < 1e-12
    x = solved.x.view(complex).reshape(3, -1)

    m, rest = np.arange(-4, 5, 2), np.zeros(cells + 1)
    omega = 2 * np.pi * (signal + m * pump.frequency)
    gamma = np.fft.fft(np.cos(phases(x))) / (64 * inductance)
    matrix = np.block(
        [
            [series.T * gamma[:, a - b] @ series + (a == b) * linear(w, rest) for b in m]
            for a, w in zip(m, omega, strict=True)
        ]
    )
    psi = np.linalg.solve(matrix.T, np.kron(m == 0, unit[-1])).reshape(len(m), -1)
    scale = 2j * np.sqrt(omega[2] / 50)
    from_ports = scale * np.sqrt(abs(omega) / 50) * (ends @ psi.T)
    from_ports[1, 2] -= 1
    noise = np.sum(abs(from_ports) ** 2) / 2
    for w, row in zip(omega, psi, strict=True):
        power = sum(
            loss @ abs(scale * w * across @ row) ** 2 for across, _, loss in losses(w, rest)
        )
        noise += power * (occupation(w / (2 * np.pi), kelvin) + 0.5)
    added = noise / abs(from_ports[0, 2]) ** 2 - 0.5
    return 1j * rates * PHI0 * x[:, -1] / 50, from_ports[0], added


@pytest.mark.parametrize("kelvin", [0.0, 0.2])
def test_pump_signal_and_noise_agree_with_a_dense_solver(kelvin, every_solver):
    pump, signal = tw.Pump(frequency=7e9, current=1.7e-6), 5.3e9
    harmonics, row, added = dense_solution(4, kelvin, pump, signal)
    point = tw.solve_pump(tw.ladder(junction_line(4, kelvin)), pump, harmonics=5)
    result = tw.scatter(point, [signal], sidebands=4)
    assert np.allclose([point.output_wave(2, k) for k in (1, 3, 5)], harmonics, rtol=1e-7, atol=0)
    assert np.allclose([result.s(2, 1, 0, m)[0] for m in range(-4, 5, 2)], row, rtol=1e-7, atol=0)
    assert result.added_noise()[0] == pytest.approx(added, rel=1e-7)
    assert result.commutation_error[0] < 1e-10


@pytest.mark.parametrize("points", [2, 400])  # a stretch in each lane, and interpolation
def test_the_shortcuts_along_a_long_line_hold_the_loss(points, monkeypatch):
    circuit = tw.ladder(junction_line(300, 0.12))
    point = tw.solve_pump(circuit, tw.Pump(frequency=7e9, current=1.2e-6), harmonics=3)
    signal = np.linspace(4e9, 6e9, points)
    fast = tw.scatter(point, signal, sidebands=2)
    assert not fast.dataset["status"].values.any() and fast.commutation_error.max() < 1e-9
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    slow = tw.scatter(point, signal[[0, -1]], sidebands=2)
    assert np.allclose(fast.s()[[0, -1]], slow.s(), rtol=1e-9)
    assert np.allclose(fast.added_noise()[[0, -1]], slow.added_noise(), rtol=1e-9)


@pytest.mark.parametrize("kelvin", [0.0, 0.4])
def test_an_unpumped_line_has_the_dispersions_loss_and_its_thermal_noise(kelvin):
    trap = el.inductor(1e-9) + dielectric(5e-15, 0.03, 1e-6, kelvin)
    cells = [tw.Cell(cell.series, cell.shunt | trap) for cell in junction_line(60, kelvin)]
    signal = np.linspace(1e9, 12e9, 7)
    result = tw.simulate(tw.ladder(cells), [], signal)
    s = tw.dispersion.line_s(cells, signal)
    assert np.allclose(result.s(2, 1), s[:, 1, 0], rtol=1e-10)
    # Kirchhoff's law of radiation: it emits as it absorbs.
    absorbed = 1 - (abs(s[:, 1]) ** 2).sum(axis=1)
    noise = 0.5 + absorbed * occupation(signal, kelvin)
    assert np.allclose(result.added_noise(), noise / abs(s[:, 1, 0]) ** 2 - 0.5, rtol=1e-9)


def test_a_signal_saturates_its_own_loss_and_the_pump_does_not():
    cells = [tw.Cell(el.inductor(1e-10), dielectric(4e-14, 0.02, 1e-6, 0.1))] * 200
    circuit, pump = tw.ladder(cells), tw.Pump(frequency=7e9, power_dbm=-60)
    powers = [-110.0, -100.0, -70.0]
    with pytest.warns(tw.TwpaWarning, match="falls by only"):
        curve = tw.compress(circuit, pump, 5e9, powers, harmonics=(1, 1)).dataset
    alone = [tw.solve_pump(circuit, tw.Pump(frequency=5e9, power_dbm=dbm)) for dbm in powers]
    assert np.allclose(curve["gain_db"], [10 * np.log10(p.transmission()) for p in alone])
    small = tw.simulate(circuit, [], [5e9]).gain_db()[0]
    assert curve["small_signal_gain_db"] == pytest.approx(small, abs=1e-7)
    assert small < -0.8 and curve["gain_db"][-1] > -0.05


def test_the_jacobian_and_its_transpose_are_exact(every_solver):
    circuit = tw.ladder(junction_line(5, 0.1, tangent=0.1, flux=0.3))
    steady = steady_of(tw.solve_pump(circuit, tw.Pump(frequency=7e9, current=4e-7), harmonics=3))
    equations = equations_for(steady.problem, steady.modes, 1)
    direction, probe = np.random.default_rng(0).standard_normal((2, *steady.x.shape))
    above, below = (equations.state(steady.x + h * direction, 1).residual for h in (1e-7, -1e-7))
    change, slope = (above - below) / 2e-7, equations.slope_at(steady.x)
    assert abs(equations.solve(slope, change[None])[0][0] - direction).max() < 1e-6
    back = equations.solve_transposed(slope, probe)
    assert (back * change).sum() == pytest.approx((probe * direction).sum(), rel=1e-6)


@pytest.mark.parametrize(("kelvin", "flux"), [(0.15, None), (0.15, 0.3), (0.0, None)])
def test_gradients_agree_with_central_differences(kelvin, flux, every_solver):
    circuit = tw.ladder(junction_line(16, kelvin, tangent=0.03, flux=flux))
    pump, signal, arrays = tw.Pump(frequency=7e9, current=1e-6), [4e9, 5.5e9], elements_of(circuit)
    found = tw.gradient(tw.solve_pump(circuit, pump, harmonics=3), signal, sidebands=2)

    def by_log(changed):
        gains = [
            tw.simulate(*changed(factor), signal, harmonics=3, sidebands=2).gain_db().mean()
            for factor in (1 + 1e-4, 1 - 1e-4)
        ]
        return pytest.approx((gains[0] - gains[1]) / 2e-4, rel=1e-4, abs=1e-9)

    def with_scaled(rows, column):
        def changed(factor):
            values = arrays.values.copy()
            values[rows, column] *= factor
            return tw.Circuit(replace(arrays, values=values)), pump

        return changed

    every = arrays.two_level_rows()
    for rows, column in [*((every[[k]], c) for k in (6, 7) for c in range(4)), (every, 4)]:
        terms = [found.elements[arrays.names[r]][column] * arrays.values[r, column] for r in rows]
        assert sum(terms) == by_log(with_scaled(rows, column)), column
    for key in ("frequency", "current"):
        value = getattr(pump, key)
        assert found.pumps[0][key] * value == by_log(
            lambda factor, key=key, value=value: (circuit, replace(pump, **{key: value * factor}))
        )


@pytest.mark.parametrize("kelvin", [0.0, 0.3])
def test_the_determinant_off_the_axis_is_the_matrixs(kelvin):
    circuit = tw.ladder(junction_line(6, kelvin, tangent=0.1))
    steady = steady_of(tw.solve_pump(circuit, tw.Pump(frequency=7e9, current=1e-6), harmonics=3))
    determinant, s = Determinant(steady, 2, 1), np.array([1e6 + 2e9j, 3e9 + 3e10j])
    dense = [np.linalg.slogdet(determinant.matrix(point).toarray()) for point in s]
    ratio = dense[1][0] / dense[0][0] * np.exp(dense[1][1] - dense[0][1])
    assert np.exp(np.diff(determinant(s))[0]) == pytest.approx(ratio, rel=1e-9)
    network, frequency = steady.problem.network, np.array([-9e9, 5e9])
    on_axis = off_axis.stamp_values(network, 2j * np.pi * frequency, np.sign(frequency))
    assert np.allclose(on_axis, network.stamp_values(frequency), rtol=1e-12, atol=0)


@pytest.mark.parametrize(("kelvin", "stable"), [(0.0, True), (0.05, True), (1.0, False)])
def test_warming_takes_away_the_loss_that_stops_an_oscillation(kelvin, stable):
    """Pumped at twice its frequency, a resonator oscillates if its 1/L swings by over 2/Q."""
    rows = [
        ["P1", "1", "0", 1],
        ["R1", "1", "0", 1e6],
        ["NL1", "1", "0", "poly 1 nH, 0.1"],
        ["C1", "1", "0", f"tls 1 pF, 0.01, 1 uV, {kelvin}"],
    ]
    omega = 1 / np.sqrt(1e-21)
    # The pump's phase is 2·I·L/(3·φ0) = 0.1, so 1/L swings by 0.01: half of the cold threshold.
    pump = tw.Pump(frequency=omega / np.pi, current=0.15 * PHI0 / 1e-9)
    circuit = tw.Circuit.from_rows(rows, convention="spice")
    verdict = tw.stability(tw.solve_pump(circuit, pump))
    assert verdict.stable is stable
    if not stable:
        loss = 0.01 * polarisation(omega / (2 * np.pi), kelvin) + 1 / (1e6 * omega * 1e-12)
        assert verdict.modes[0].growth_rate == pytest.approx(omega * (0.005 - loss) / 2, rel=0.01)
