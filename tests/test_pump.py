import _thread
import threading
import time

import numpy as np
import pytest
from circuits import JPA, PHI0, junction_line, with_ports

import pytwpa as tw
from pytwpa import elements as el

PUMP = tw.Pump(frequency=7e9, current=0.6e-6)


def test_power_and_current_describe_the_same_pump():
    dbm = 10 * np.log10(0.6e-6**2 * 50 / 2 / 1e-3)
    by_current, by_power = (
        tw.solve_pump(junction_line(), p, harmonics=5)
        for p in (PUMP, tw.Pump(frequency=7e9, power_dbm=dbm))
    )
    assert by_power.output_wave(2, 3) == pytest.approx(by_current.output_wave(2, 3), rel=1e-9)


def test_a_lossless_line_conserves_pump_power(every_solver):
    point = tw.solve_pump(junction_line(), PUMP, harmonics=7)
    total = sum(point.output_power(port, mode) for port in (1, 2) for mode in range(1, 8))
    assert total == pytest.approx(0.6e-6**2 * 25, rel=1e-9, abs=0)
    assert point.output_power(2, 2) == 0 < point.output_power(2, 3)
    assert 0.95 < point.transmission() < point.transmission() + point.reflection() < 1
    assert point.power_along_line().mean() == pytest.approx(total, rel=0.1, abs=0)
    assert point.power_along_line(3).shape == (40,)


def test_the_pumps_phase_turns_each_harmonic():
    first, turned = (
        tw.solve_pump(junction_line(), tw.Pump(frequency=7e9, current=0.6e-6, phase=p), harmonics=5)
        for p in (0, 0.4)
    )
    assert turned.output_wave(2, 3) / first.output_wave(2, 3) == pytest.approx(np.exp(1.2j))


def duffing_states(frequency, current):
    """Every amplitude of the small amplifier's junction at one harmonic, from I = Ic·2·J1(A)."""
    from scipy.special import j1

    omega, amplitude = 2 * np.pi * frequency, np.linspace(1e-4, 1.5, 300_000)
    source = 50 + 1 / (1j * omega * 100e-15)
    admittance = 2 * j1(amplitude) / amplitude / 1e-9 - omega**2 * 1e-12 + 1j * omega / source
    needed = abs(amplitude * admittance * source) * PHI0 / 100
    return amplitude[np.flatnonzero(np.diff(needed > current))]


def test_a_bistable_resonator_stays_on_the_branch_reached_from_zero():
    circuit = tw.Circuit.from_rows(JPA)
    with pytest.warns(tw.TwpaWarning, match="bistable.*jumps at"):
        high = tw.solve_pump(circuit, tw.Pump(frequency=4.7e9, current=14e-9), harmonics=1)
    assert [abs(high.element_phase("Lj1"))] == pytest.approx(duffing_states(4.7e9, 14e-9), abs=1e-4)
    states = duffing_states(4.7e9, 11e-9)
    assert len(states) == 3
    above_cusp = tw.solve_pump(circuit, tw.Pump(frequency=4.76e9, current=11e-9), harmonics=1)
    for start in (None, high, above_cusp):
        low = tw.solve_pump(
            circuit, tw.Pump(frequency=4.7e9, current=11e-9), harmonics=1, start=start
        )
        assert abs(low.element_phase("Lj1")) == pytest.approx(states[0], abs=1e-4)


def test_walking_round_the_cusp_does_not_keep_the_upper_branch():
    circuit, point = tw.Circuit.from_rows(JPA), None
    for frequency in np.linspace(4.78e9, 4.69e9, 31):
        with tw.base.errors.collected_warnings():
            point = tw.solve_pump(
                circuit, tw.Pump(frequency=frequency, current=8e-9), harmonics=1, start=point
            )
        assert abs(point.element_phase("Lj1")) == pytest.approx(
            duffing_states(frequency, 8e-9)[0], abs=1e-4
        )


def test_no_convergence_gives_the_fraction_and_the_place():
    with pytest.raises(
        tw.ConvergenceError, match=r"past \d+\.\d% of the drive.*critical current.*"
    ) as caught:
        tw.solve_pump(junction_line(200), tw.Pump(frequency=7e9, current=6e-6), harmonics=7)
    assert 0.1 < caught.value.fraction < 0.5
    assert "of 200, counted from port 1" in str(caught.value)


def test_one_weak_junction_is_reported_with_its_place():
    cells = [
        tw.Cell(el.junction(0.5e-6 if k == 6 else 5e-6) | el.capacitor(2e-13), el.capacitor(3e-14))
        for k in range(10)
    ]
    with tw.base.errors.collected_warnings() as notes:
        tw.solve_pump(tw.ladder(cells), tw.Pump(frequency=3e9, current=0.53e-6), harmonics=9)
    assert (
        "Lj_7 (nonlinear cell 7 of 10, counted from port 1) is driven past its critical current"
        in notes[0]
    )


def test_a_taylor_law_outside_its_range_is_reported():
    circuit = tw.Circuit.from_rows(
        with_ports([["NLwire", "a", "b", "poly 1e-10, 0, 0.5"]], "a", "b")
    )
    tw.solve_pump(circuit, tw.Pump(frequency=5e9, current=1e-6), harmonics=5)
    with pytest.warns(tw.TwpaWarning, match="Taylor law of NLwire .* is outside its range"):
        tw.solve_pump(circuit, tw.Pump(frequency=5e9, current=2.6e-6), harmonics=5)


def test_a_start_from_another_circuit_is_set_aside():
    other = tw.solve_pump(junction_line(12), PUMP, harmonics=3)
    warm, cold = (
        tw.solve_pump(junction_line(), PUMP, harmonics=5, start=start) for start in (other, None)
    )
    assert warm.output_wave() == cold.output_wave()


def test_rectification_shifts_an_island_so_that_no_dc_current_flows():
    rows = with_ports(
        [["C1", "a", "x", 2e-12], ["NL1", "x", "y", "poly 2e-10, 0.4"], ["C2", "y", "b", 2e-12]],
        "a",
        "b",
    )
    point = tw.solve_pump(
        tw.Circuit.from_rows(rows), tw.Pump(frequency=7e9, current=1e-7), harmonics=6
    )
    # I ∝ φ − 0.2·φ², so the mean phase is 0.2·⟨φ²⟩.
    mean = point.element_phase("NL1", 0).real
    square = mean**2 + sum(abs(point.element_phase("NL1", k)) ** 2 / 2 for k in range(1, 7))
    assert point.dc
    assert mean == pytest.approx(0.2 * square, rel=1e-8)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_long_sweep(threads):
    """Left alone, this would run for minutes."""
    point = tw.solve_pump(junction_line(3000), tw.Pump(frequency=7e9, current=1e-7), harmonics=3)
    signal, progress = np.random.default_rng(0).uniform(1e9, 60e9, 20_000), []

    def interrupt_once_running(_text, share):
        if not progress:
            threading.Thread(target=lambda: (time.sleep(0.01), _thread.interrupt_main())).start()
        progress.append(share)

    with pytest.raises(KeyboardInterrupt):
        tw.scatter(
            point,
            signal,
            sidebands=20,
            out_modes=[0],
            threads=threads,
            progress=interrupt_once_running,
        )
    assert max(progress) < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": 9.1, "current": 1e-6}, "For gigahertz"),
        ({"frequency": 9e9}, "a current or a power"),
        ({"frequency": 9e9, "current": 1e-6, "power_dbm": -60}, "both a current and a power"),
        ({"frequency": np.nan, "current": 1e-6}, "finite"),
        ({"frequency": 9e9, "current": -1e-6}, "negative"),
        ({"frequency": 9e9, "current": 1e-6, "port": 3}, r"no port 3.*\[1, 2\]"),
    ],
)
def test_bad_pumps_are_refused(arguments, message):
    with pytest.raises(tw.InputError, match=message):
        tw.solve_pump(junction_line(3), tw.Pump(**arguments))


def test_a_faint_harmonic_on_a_lossless_resonance_is_damped_and_said_to_be():
    design = tw.read_design("ktwpa")
    with pytest.warns(tw.TwpaWarning, match="further loss tangent.*would change the pump by"):
        point = tw.solve_pump(design.circuit(), design.drives(), harmonics=19)
    # A transient of this line settles at 20.743 dB.
    assert tw.scatter(point, [6e9], sidebands=12).gain_db()[0] == pytest.approx(20.743, abs=0.005)
