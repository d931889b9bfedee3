"""The transient solver's physics, against closed forms, harmonic balance and other solvers."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import skrf
from circuits import JPA, PHI0, junction_line, random_rows, with_ports
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from test_stability import loaded_line

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.solver import backend

PUMP = tw.Pump(frequency=7e9, current=0.7e-6)
WEAK = 1e-11


def db(ratio):
    return 20 * np.log10(abs(ratio))


def circuit_of(rows, *ports):
    return tw.Circuit.from_rows(with_ports(rows, *ports), convention="spice")


def steady_error(circuit, drives, duration=4e-9, harmonics=13, **options):
    """Return how far a run strays from the steady state that it starts in, over the pump."""
    point, pump = tw.solve_pump(circuit, drives, harmonics=harmonics), drives[0]
    run = tw.transient(circuit, drives, duration, start=point, **options)
    orders = np.arange(1, min(harmonics, 7) + 1)
    turns = np.exp(2j * np.pi * pump.frequency * np.outer(run.time, orders))
    worst = 0.0
    for port in circuit.ports:
        expected = (turns @ [point.output_wave(port, int(order)) for order in orders]).real
        worst = max(worst, abs(run.wave(port) - expected).max() / pump.current)
    return worst


def linear_error(circuit, frequencies, duration=10e-9, drives=(), port=1):
    """Return the largest error in a column of S, and the run."""
    tones = [tw.Pump(frequency=f, current=WEAK, port=port) for f in frequencies]
    run = tw.transient(circuit, [*drives, *tones], duration)
    expected, ports = tw.simulate(circuit, drives, frequencies, noise=False), circuit.ports
    errors = [
        run.amplitude(out, f) / WEAK * np.sqrt(ports[out] / ports[port]) - expected.s(out, port)[k]
        for out in ports
        for k, f in enumerate(frequencies)
    ]
    return max(map(abs, errors)), run


def line_of(series, cells=12, ground=6e-14, **options):
    return tw.ladder([tw.Cell(series, el.capacitor(ground))] * cells, **options)


def flux_line(cells=6, k=1.0):
    """rf-SQUIDs with no capacitance of their own, on femtohenry pickups beside a flux line."""
    rows = [["Lend", f"d{cells}", "0", 20e-9]]
    for i in range(cells):
        a, m, b = f"n{i}", f"m{i}", f"n{i + 1}"
        rows += [[f"Lj{i}", a, b, 2e-10], [f"Lg{i}", a, m, 8e-11], [f"Lp{i}", m, b, 7e-14]]
        rows += [[f"C{i}", b, "0", 4e-14], [f"Lc{i}", f"d{i}", f"d{i + 1}", 2e-10]]
        rows += [[f"K{i}", f"Lp{i}", f"Lc{i}", k]]
    return circuit_of(rows, "n0", f"n{cells}", "d0")


def choked():
    rows = [["Ca", "in", "a", 1e-12], ["Lj", "a", "b", 3e-10], ["Cb", "b", "out", 1e-12]]
    rows += [["Lchoke", "dc", "a", 1e-2], ["Lback", "b", "0", 1e-2]]
    return circuit_of(rows, "in", "out", "dc")


def floating():
    rows = [["Lin", "in", "0", 1e-9], ["Lout", "out", "0", 1e-9], ["La", "x", "y", 1e-9]]
    rows += [["Lb", "y", "z", 1e-9], ["Lj", "z", "x", 3e-10], ["Cx", "z", "x", "1e-13/(1+1e-4im)"]]
    return circuit_of([*rows, ["Ka", "Lin", "La", 1], ["Kb", "Lout", "Lb", -0.9]], "in", "out")


def between_cables(delay):
    cable = el.transmission_line
    return tw.join(cable(42, delay), junction_line(12), cable(61, 1.37 * delay))


STRONG = {
    "junctions": lambda: (junction_line(30), [PUMP]),
    "cut into stretches": lambda: (junction_line(320, critical_current=3e-6), [PUMP]),
    "bare junctions in series": lambda: (line_of(el.junction(2e-6) + el.junction(3e-6)), [PUMP]),
    "kinetic, with a bias": lambda: (
        line_of(el.kinetic(1e-10, 3e-6, quartic_current=4e-6) + el.inductor(5e-11)),
        [PUMP, tw.Bias(current=2e-6)],
    ),
    "taylor": lambda: (line_of(el.taylor(1.5e-10, [0.1, 0.4])), [PUMP]),
    "snails": lambda: (line_of(el.snail(6e-6, 0.2, flux=0.35) | el.capacitor(5e-14)), [PUMP]),
    "biased bare junctions": lambda: (
        line_of(el.junction(3e-6) + el.inductor(5e-11), dc_current=1.5e-6),
        [PUMP],
    ),
    "to ground": lambda: (circuit_of([["Lj", "a", "0", 2e-10]], "a"), [PUMP]),
    "flux line, k = 1": lambda: (flux_line(), [PUMP, tw.Bias(current=2e-4, port=3)]),
    "chokes": lambda: (choked(), [PUMP, tw.Bias(current=2e-7, port=3)]),
    "floating": lambda: (floating(), [tw.Pump(frequency=7e9, current=2e-7)]),
    "long cables": lambda: (between_cables(0.21e-9), [PUMP]),
    "short cables": lambda: (between_cables(3e-12), [PUMP]),
    "a bias through cables": lambda: (between_cables(0.1e-9), [PUMP, tw.Bias(current=5e-7)]),
    "loss tangents": lambda: (junction_line(30, loss_tangent=3e-4), [PUMP]),
}


@pytest.mark.parametrize("name", STRONG)
def test_every_kind_of_element_stays_in_its_steady_state(name):
    assert steady_error(*STRONG[name](), tolerance=0.002) < 4e-4


@pytest.mark.parametrize("name", ["snails", "flux line, k = 1", "a bias through cables", "chokes"])
def test_a_start_from_rest_reaches_the_steady_state(name):
    circuit, drives = STRONG[name]()
    run, point = tw.transient(circuit, drives, 20e-9), tw.solve_pump(circuit, drives, harmonics=11)
    for order in (1, 2):
        found = run.amplitude(2, order * PUMP.frequency)
        assert found == pytest.approx(point.output_wave(2, order), abs=1e-3 * PUMP.current)


@pytest.mark.parametrize("isa", backend.LANES)
def test_every_build_gives_the_same_waves(isa, monkeypatch):
    circuit = tw.join(junction_line(10, loss_tangent=1e-3), line_of(el.snail(6e-6, 0.2, flux=0.3)))
    usual = tw.transient(circuit, PUMP, 2e-9, threads=2)
    monkeypatch.setenv("PYTWPA_ISA", isa)
    chosen = tw.transient(circuit, PUMP, 2e-9, threads=1)
    assert chosen.wave(2) == pytest.approx(usual.wave(2), abs=1e-9 * PUMP.current)
    assert abs(usual.wave(2)).max() > 0.3 * PUMP.current


@settings(max_examples=8)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::pytwpa.TwpaWarning")
def test_random_circuits_stay_in_their_steady_state(seed):
    circuit = tw.Circuit.from_rows(random_rows(seed, lossy=False), convention="spice")
    pump = tw.Pump(frequency=6.3e9, current=5e-8)
    assert steady_error(circuit, [pump], 2e-9, harmonics=9, tolerance=0.002) < 1e-3


def test_energy_is_conserved_in_a_lossless_line():
    pulse = tw.Pulse(frequency=7e9, current=1e-6, length=2e-9, rise=1e-9)
    circuit = line_of(el.kinetic(1.5e-10, 3e-6), 60)
    run = tw.transient(circuit, pulse, 8e-9, tolerance=1e-4, bandwidth=150e9)
    # The mean of sin⁴ is 3/8, and that of the carrier's square is 1/2.
    incident = pulse.current**2 * pulse.length * 3 / 16
    leaving = sum(np.trapezoid(run.wave(port) ** 2, run.time) for port in (1, 2))
    assert leaving == pytest.approx(incident, rel=1e-6)
    assert abs(run.amplitude(2, 21e9, (0, 3e-9))) > 0.01 * pulse.current


def test_a_coarse_step_does_not_damp():
    """A resonator with a Q of 1e7 rings on, at the three steps to a period that are the fewest."""
    rows = [["Cc", "in", "a", 1e-16], ["L", "a", "0", 1e-9], ["C", "a", "0", 1e-12]]
    kick = tw.Pulse(frequency=5.033e9, current=1e-6, length=4e-9, rise=2e-9)
    run = tw.transient(circuit_of(rows, "in"), kick, 400e-9, step=1.0, check=False)
    early, late = (run.amplitude(1, 5.0327e9, (t, t + 20e-9)) for t in (10e-9, 370e-9))
    decay_rate = 50 * 1e-16**2 / 1e-9 / 1.0001e-12**2 / 2
    assert -np.log(abs(late / early)) / 360e-9 == pytest.approx(decay_rate, rel=0.01)


def test_the_error_falls_as_the_eighth_power_of_the_step():
    circuit, errors = junction_line(30), []
    point = tw.solve_pump(circuit, PUMP, harmonics=21)
    for steps in (6, 12):
        options = {"step": 1 / PUMP.frequency / steps, "check": False, "tolerance": 1e-8}
        run = tw.transient(circuit, PUMP, 10e-9, start=point, **options)
        errors.append(abs(run.amplitude(2, 21e9) / point.output_wave(2, 3) - 1))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(8, abs=0.7)


def test_a_step_that_detunes_the_harmonics_is_noticed():
    circuit = line_of(el.kinetic(5e-11, 3e-6), 300, 2e-14)
    with pytest.warns(tw.TwpaWarning, match="uncertain by .* Shorten `step`"):
        coarse = tw.transient(circuit, PUMP, 3e-9, step=45e-12)
    chosen = tw.transient(circuit, PUMP, 3e-9)
    exact = tw.solve_pump(circuit, PUMP, harmonics=21).output_wave(2, 3)
    assert chosen.error_db < 0.05 < coarse.error_db
    assert abs(chosen.amplitude(2, 21e9) - exact) < chosen.uncertainty(2, 21e9) < 0.02 * abs(exact)


def test_three_weak_tones_have_the_gains_of_harmonic_balance():
    circuit, signal = junction_line(200), [5.9e9, 6.35e9, 6.8e9]
    tones = [tw.Pump(frequency=f, current=WEAK, phase=1.0) for f in signal]
    expected = tw.simulate(circuit, PUMP, signal, harmonics=11, sidebands=10)
    run = tw.transient(circuit, [PUMP, *tones], 40e-9, start=tw.solve_pump(circuit, PUMP))
    found = np.array([run.amplitude(2, f) for f in signal]) / (WEAK * np.exp(1j))
    assert found == pytest.approx(expected.s(2, 1), rel=1e-3)
    assert expected.gain_db().min() > 1


def test_a_strong_signal_compresses_as_in_harmonic_balance():
    circuit, tone = junction_line(200), tw.Pump(frequency=6.63e9, current=1.2e-7)
    both = tw.solve_pump(circuit, [PUMP, tone], harmonics=(9, 5))
    run = tw.transient(circuit, [PUMP, tone], 50e-9)
    for mode in ((0, 1), (2, -1), (-1, 2)):
        frequency = np.dot(mode, [PUMP.frequency, tone.frequency])
        assert run.amplitude(2, frequency) == pytest.approx(both.output_wave(2, mode), rel=3e-3)
    again = tw.transient(circuit, [PUMP, tone], 12e-9, start=both)
    assert again.amplitude(2, tone.frequency) == pytest.approx(
        both.output_wave(2, (0, 1)), rel=0.02
    )


def test_the_flux_pumped_example_has_its_gain():
    design = tw.read_design("flux-pumped")
    circuit, drives = design.circuit(), design.drives()
    run = tw.transient(circuit, [*drives, tw.Pump(frequency=5.14e9, current=1e-12)], 1e-6)
    expected = tw.simulate(circuit, drives, [5.14e9]).gain_db(1, 1)[0]
    assert db(run.amplitude(1, 5.14e9) / 1e-12) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("pump", "current", "frequency", "rate", "duration"),
    [
        (9e9, 0.3e-6, 7.8052e9, 4.35e7, 150e-9),
        (9e9, 0.42e-6, 7.6146e9, 6.33e8, 19e-9),
        (8.7e9, 0.35e-6, 7.7221e9, 2.33e8, 45e-9),
    ],
)
def test_an_oscillator_grows_at_the_rate_of_its_period_map(
    pump, current, frequency, rate, duration
):
    circuit, drive = loaded_line(), tw.Pump(frequency=pump, current=current)
    seed = tw.Pulse(frequency=frequency, current=2e-12, length=3e-9, rise=1.5e-9)
    point = tw.solve_pump(circuit, drive, harmonics=21)
    run = tw.transient(circuit, [drive, seed], duration, start=point)
    early, late = (
        run.amplitude(2, frequency, (t * duration, (t + 0.25) * duration)) for t in (0.55, 0.75)
    )
    assert np.log(abs(late / early)) / (0.2 * duration) == pytest.approx(rate, rel=0.03)


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="ngspice is not installed")
def test_a_pulse_through_a_short_line_agrees_with_ngspice(tmp_path):
    circuit = junction_line(20)
    time, current = np.array([0, 40, 130, 200, 230]) * 1e-12, np.array([0, 1, 0.8, -0.6, 0]) * 1e-6
    tw.export(circuit, tmp_path / "line.cir", format="ngspice")
    text = (tmp_path / "line.cir").read_text()
    first, last = (re.search(rf"pytwpa port {k} (\S+)", text)[1] for k in (1, 2))
    points = " ".join(f"{t} {2 * i}" for t, i in zip(time, current, strict=True))
    (tmp_path / "deck.cir").write_text(
        f"{text[: text.index('Iport')]}Ipulse 0 {first} pwl({points})\n.options reltol=1e-6 "
        "abstol=1e-15 vntol=1e-11 method=trap\n.control\ntran 0.1p 0.8n 0 0.1p uic\n"
        f"wrdata out.txt v({last})\nquit\n.endc\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "deck.cir"], cwd=tmp_path, capture_output=True, check=True)
    run = tw.transient(circuit, tw.Waveform(time=time, current=current), 0.8e-9, tolerance=0.01)
    expected = np.interp(run.time, *np.loadtxt(tmp_path / "out.txt").T) / 50
    assert run.wave(2) == pytest.approx(expected, abs=1.5e-9)
    assert expected.max() > 0.8e-6


@pytest.mark.parametrize("source", ["Bias", "Idc"])
def test_a_junction_past_its_critical_current_slips_when_it_should(source):
    critical, current, rise = 1e-6, 1.5e-6, 1e-9
    rows = [["Ljbig", "a", "b", PHI0 / 1e-2], ["Ljsmall", "b", "0", PHI0 / critical]]
    rows += [["Idc", "a", "0", current]] * (source == "Idc")
    with pytest.warns(tw.TwpaWarning, match=r"Ljsmall \(nonlinear cell 2 of 2.*slipped its phase"):
        drives = [tw.Bias(current=current)] * (source == "Bias")
        run = tw.transient(circuit_of(rows, "a"), drives, 3e-9, rise=rise, bandwidth=200e9)

    def rate(time, phase):
        angle = 2 * np.pi * min(time / rise, 1)
        share = (angle - 4 / 3 * np.sin(angle) + np.sin(2 * angle) / 6) / (2 * np.pi)
        return 50 * (share * current - critical * np.sin(phase)) / PHI0

    exact = solve_ivp(rate, (0, rise), [0], events=lambda _, y: y[0] - np.pi, rtol=1e-9, atol=1e-12)
    assert run.slips == ((pytest.approx(exact.t_events[0][0], abs=run.step), "Ljsmall", 2),)
    # In the voltage state, a shunted junction's mean voltage is R·√(I² − Ic²).
    mean = run.amplitude(1, 0.0).real + current / 2 * (source == "Bias")
    assert mean == pytest.approx(np.sqrt(current**2 - critical**2), rel=2e-3)


def test_a_pump_that_is_too_strong_slips_the_weakest_junction():
    strong, weak = (el.junction(critical) | el.capacitor(5e-14) for critical in (4e-6, 1e-6))
    cells = [tw.Cell(weak if k == 6 else strong, el.capacitor(3e-14)) for k in range(10)]
    with pytest.warns(tw.TwpaWarning) as caught:
        run = tw.transient(
            tw.ladder(cells), tw.Pump(frequency=7e9, current=1.6e-6), 2e-9, rise=1e-9
        )
    assert "cell 7 of 10" in str(caught[0].message)
    assert run.finished and run.slips[0].cell == 7 and 0.5e-9 < run.slips[0].time < 1e-9


def test_a_taylor_law_that_runs_away_is_reported():
    with pytest.warns(tw.TwpaWarning) as caught:
        run = tw.transient(
            line_of(el.taylor(3e-10, [0, 0.5]), 3), tw.Pump(frequency=7e9, current=1e-5), 1e-9
        )
    assert "left its law's range" in str(caught[0].message)
    assert not run.finished and np.isfinite(run.wave(2)).all()


def test_a_loss_tangent_is_fitted_across_the_band():
    circuit = tw.ladder(
        [tw.Cell(el.inductor(2.5e-10), el.capacitor(1e-13, loss_tangent=2e-3))] * 200
    )
    tones = [tw.Pump(frequency=f, current=WEAK) for f in (6e9, 3e9, 9e9)]
    run, expected = tw.transient(circuit, tones, 10e-9), tw.simulate(circuit, [], [6e9, 3e9, 9e9])
    found = np.array([run.amplitude(2, tone.frequency) for tone in tones]) / WEAK
    assert db(found) == pytest.approx(expected.gain_db(), rel=0.01)
    assert found[0] == pytest.approx(expected.s(2, 1)[0], abs=1e-3)
    assert run.fit_errors["loss tangent"] < 0.01
    assert found == pytest.approx(expected.s(2, 1), abs=2e-4)


@pytest.mark.parametrize("delay", [2e-12, 0.4e-9])
def test_a_lossy_cable_is_within_its_reported_error(delay):
    cable = el.transmission_line(44, delay, loss_tangent=2e-3, skin_loss_db=0.5 * delay / 1e-9)
    error, run = linear_error(cable, [6e9, 4.1e9, 8.3e9])
    (reported,) = run.fit_errors.values()
    assert error < 1.1 * reported + 1e-5 < 0.03


def block(frequency, s, **options):
    network = skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=s, z0=50)
    return el.n_port(network, **options)


def measured(circuit, noise=0.0, **options):
    frequency = np.linspace(0.1e9, 14e9, 300)
    s = tw.simulate(circuit, [], frequency).to_network().s
    return block(frequency, s + noise * np.random.default_rng(0).normal(size=s.shape), **options)


BLOCKS = {
    "filter": (lambda: measured(tw.synthesis.ladder_filter(5, 7e9)), 1e-3),
    "cable": (lambda: measured(el.transmission_line(45, 0.3e-9, loss_tangent=1e-3)), 5e-3),
    "noisy": (lambda: measured(el.transmission_line(45, 0.1e-9), noise=1e-3), 8e-3),
    "isolator": (lambda: block([4e9, 8e9], [[[0, 0.1], [0.9, 0]]] * 2, extend="hold"), 1e-5),
    "through": (lambda: block([1e9, 9e9], [[[0, 1], [1, 0]]] * 2), 1e-5),
    "short": (lambda: block([6e9], [[[-1, 0], [0, -1]]], extend="hold"), 1e-5),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_measured_block_is_within_its_reported_error(name):
    make, allowed = BLOCKS[name]
    error, run = linear_error(tw.join(make(), junction_line(3)), [6e9, 4.1e9, 8.3e9])
    (reported,) = run.fit_errors.values()
    assert error < 1.3 * reported + 1e-5 and reported < allowed


def test_a_block_starts_in_its_steady_state():
    circuit = tw.join(
        measured(tw.synthesis.ladder_filter(3, 9e9), extend="open"), junction_line(10)
    )
    assert steady_error(circuit, [tw.Pump(frequency=7e9, current=1e-7)], harmonics=5) < 2e-3


def test_a_block_that_is_not_causal_is_warned_of_and_stays_passive():
    frequency = np.linspace(1e9, 12e9, 60)
    early = np.exp(2j * np.pi * frequency * 0.2e-9)[:, None, None] * np.array([[0, 1], [1, 0]])
    pulse = tw.Pulse(frequency=6e9, current=1e-6, length=2e-9, rise=1e-9)
    with pytest.warns(tw.TwpaWarning, match="causal, passive model of .* is off by"):
        run = tw.transient(block(frequency, early), pulse, 10e-9)
    leaving = sum(np.trapezoid(run.wave(port) ** 2, run.time) for port in (1, 2))
    assert leaving <= pulse.current**2 * pulse.length * 3 / 16


def test_a_resonant_amplifier_rings_up_to_its_gain():
    circuit = tw.Circuit.from_rows(JPA)
    pump, tone = (
        tw.Pump(frequency=4.75001e9, current=5.65e-9),
        tw.Pump(frequency=4.74e9, current=1e-13),
    )
    run = tw.transient(circuit, [pump, tone], 1e-6, start=tw.solve_pump(circuit, pump))
    expected = tw.simulate(circuit, pump, [tone.frequency]).gain_db(1, 1)[0]
    assert db(run.amplitude(1, tone.frequency) / 1e-13) == pytest.approx(expected, abs=0.01)


def test_a_weak_tone_is_told_from_a_product_of_two_pumps():
    circuit = junction_line(30)
    pumps = [tw.Pump(frequency=f, current=4e-7) for f in (5.31e9, 8.13e9)]
    tone = tw.Pump(frequency=10.98e9, current=1e-9)  # 30 MHz from 2·f2 − f1, which is far stronger
    run = tw.transient(circuit, [*pumps, tone], 80e-9)
    expected = tw.simulate(circuit, pumps, [tone.frequency], harmonics=7, sidebands=6).s(2, 1)[0]
    assert abs(run.amplitude(2, 10.95e9)) > 3 * tone.current
    assert run.amplitude(2, tone.frequency) / tone.current == pytest.approx(expected, rel=3e-3)


def test_an_rf_squid_with_one_well_swings_past_pi_without_slipping():
    circuit, pump = line_of(el.rf_squid(1e-6, 0.1), 2), tw.Pump(frequency=7e9, current=4e-5)
    run, point = tw.transient(circuit, pump, 2e-9), tw.solve_pump(circuit, pump, harmonics=15)
    assert run.slips == ()
    assert run.amplitude(2, 7e9) == pytest.approx(point.output_wave(2), rel=1e-3)
