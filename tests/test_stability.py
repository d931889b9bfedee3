"""Growing modes, against a period map, closed forms and time-domain values."""

import numpy as np
import period_map
import pytest
import skrf
from circuits import JPA, JPA_PUMP, PHI0, junction_line, random_rows, with_ports
from scipy.optimize import brentq

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.base.errors import collected_warnings
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.stability.contour import USUAL, between, wrapped
from pytwpa.solver.stability.determinant import Determinant
from pytwpa.solver.stability.nearby import find_again
from pytwpa.solver.stability.verdict import judge
from pytwpa.solver.stability.zeros import Region, zeros_in


def loaded_line(cells=160, loss_tangent=0.0):
    """Junctions with a ground capacitance of period 8, whose band edges can oscillate."""
    rows = [["Cin", "0_", "0", 8e-14], ["Cout", f"{cells}_", "0", 8e-14]]
    for k in range(cells):
        a, b = f"{k}_", f"{k + 1}_"
        rows += [[f"Lj{k}", a, b, 4e-10], [f"Cj{k}", a, b, 1e-13]]
        ground = 1.6e-13 * (1 + 0.3 * np.cos(np.pi * (k + 1) / 4))
        rows += [[f"Cg{k}", a, "0", ground], [f"Rg{k}", a, "0", 2e6]] * (k > 0)
    for row in rows:
        row[3] = f"{float(row[3])}/(1+{loss_tangent}im)" if row[0][0] == "C" else row[3]
    return tw.Circuit.from_rows(with_ports(rows, "0_", f"{cells}_"))


def pumped(circuit, frequency, current, **options):
    return tw.solve_pump(circuit, tw.Pump(frequency=frequency, current=current), **options)


# From time-domain and period-map solvers that share no code with this one.
@pytest.mark.parametrize(
    ("frequency", "current", "fast", "slow"),
    [
        (9e9, 0.27e-6, [], 0),
        (9e9, 0.30e-6, [(4.35e7, 7.8052e9)], 0),
        (9e9, 0.42e-6, [(6.33e8, 7.6146e9), (3.38e8, 15.4636e9)], 5),
        (8.7e9, 0.35e-6, [(2.33e8, 7.7221e9)], 0),
    ],
)
def test_the_loaded_line_has_its_known_modes(frequency, current, fast, slow):
    verdict = tw.stability(pumped(loaded_line(), frequency, current), slowest=1e6)
    assert verdict.stable is (not fast)
    assert len(verdict.modes) == len(fast) + slow
    for mode, (rate, at) in zip(verdict.modes, fast, strict=False):
        assert mode.growth_rate == pytest.approx(rate, rel=0.01)
        assert mode.frequency == pytest.approx(at, abs=2e5)
        assert mode.frequency + mode.partner_frequency == pytest.approx(2 * frequency)
    for mode in verdict.modes[len(fast) :]:
        assert 1.15e6 < mode.growth_rate < 2.05e6
        assert 19.11e9 < mode.frequency < 19.21e9
        assert mode.cause == "a trapped resonance"


def test_the_loss_that_is_named_damps_a_band_edge():
    (mode,) = tw.stability(pumped(loaded_line(), 9e9, 0.3e-6)).modes
    assert mode.cause == "a band edge"
    assert mode.shape.shape == (160,)
    assert not tw.stability(pumped(loaded_line(160, 0.2 * mode.loss_tangent), 9e9, 0.3e-6)).stable
    assert tw.stability(pumped(loaded_line(160, mode.loss_tangent), 9e9, 0.3e-6)).stable


def random_resonators(seed):
    """Return a few coupled nonlinear resonators, and a pump that may make them oscillate."""
    random, rows = np.random.default_rng(seed), [["Cp", "p", "0", 5e-14]]
    three_waves, count = seed % 2, int(random.integers(2, 5))
    for k in range(count):
        inductance = 1e-9 * random.uniform(0.94, 1.06)
        law = [f"NL{k}", f"poly {inductance}, {random.uniform(0.3, 0.6)}, 0.1"]
        name, value = law if three_waves else (f"Lj{k}", inductance)
        rows += [[name, f"n{k}", "0", value], [f"C{k}", f"n{k}", "0", 1e-12]]
        rows += [[f"Cc{k}", f"n{k - 1}" if k else "p", f"n{k}", random.uniform(4e-14, 1.2e-13)]]
        rows += [[f"R{k}", f"n{k}", "0", random.uniform(2e4, 2e5)]]
    if three_waves:
        return with_ports(rows, "p"), random.uniform(8.9e9, 9.5e9), random.uniform(0.5e-6, 2e-6)
    return with_ports(rows, "p"), random.uniform(4.3e9, 4.8e9), random.uniform(1e-8, 6e-8)


def test_the_count_agrees_with_a_period_map():
    outcomes = set()
    for seed in range(24):
        rows, frequency, current = random_resonators(seed)
        with collected_warnings() as notes:
            point = pumped(
                tw.Circuit.from_rows(rows, convention="spice"), frequency, current, harmonics=5
            )
        if notes:  # a bistable pump, which the dense solver does not follow
            continue
        exact = period_map.exponents(rows, frequency, current, 5, bool(seed % 2))
        rates = sorted(exact.real[exact.real > 1e6], reverse=True)
        found = [mode.growth_rate for mode in tw.stability(point, slowest=1e6).modes]
        assert found == pytest.approx(rates, rel=2e-3), seed
        outcomes.add((seed % 2, min(len(rates), 2)))
    assert outcomes >= {(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)}


def degenerate_amplifier(share):
    """A resonator whose 1/L is modulated by ε at twice its frequency grows at (ε·ω/2 − κ)/2."""
    inductance, capacitance, resistance, quadratic = 1e-9, 1e-12, 1e4, 0.5
    omega, kappa = (inductance * capacitance) ** -0.5, 1 / (resistance * capacitance)
    rows = [["P1", "a", "0", 1], ["R1", "a", "0", resistance], ["C1", "a", "0", capacitance]]
    rows += [["NL1", "a", "0", f"poly {inductance}, {quadratic}"]]
    threshold = (2 * kappa / omega / quadratic) * PHI0 * 3 / inductance / 2
    return pumped(tw.Circuit.from_rows(rows), omega / np.pi, share * threshold), kappa


@pytest.mark.parametrize("share", [0.6, 0.97, 1.5])
def test_a_degenerate_amplifiers_threshold_has_its_closed_form(share):
    point, kappa = degenerate_amplifier(share)
    verdict = tw.stability(point, margin=True)
    assert verdict.margin_db == pytest.approx(-20 * np.log10(share), abs=0.01)
    rates = [kappa * (share - 1) / 2] * (share > 1)
    assert [mode.growth_rate for mode in verdict.modes] == pytest.approx(rates, rel=2e-3)


def test_the_margin_ends_where_the_pump_itself_jumps():
    verdict = tw.stability(tw.solve_pump(tw.Circuit.from_rows(JPA), JPA_PUMP), margin=True)

    def jumps(decibels):
        with collected_warnings() as notes:
            pumped(tw.Circuit.from_rows(JPA), 4.72e9, 5.65e-9 * 10 ** (decibels / 20))
        return bool(notes) - 0.5

    assert verdict.stable and verdict.margin_db > 1
    detuned = tw.stability(pumped(tw.Circuit.from_rows(JPA), 4.72e9, 5.65e-9), margin=True)
    assert detuned.margin_db == pytest.approx(brentq(jumps, 0, 9, xtol=0.01), abs=0.05)
    assert "jumps" in detuned.notes[0]


@pytest.mark.parametrize("seed", range(6))
def test_the_swept_determinant_is_that_of_the_sparse_matrix(seed, every_solver):
    line = el.transmission_line(60, 1e-10, loss_tangent=1e-3, skin_loss_db=0.1)
    core = tw.Circuit.from_rows(random_rows(seed, odd=seed < 2, cells=12), convention="spice")
    point = pumped(tw.join(line, core) if seed % 2 else core, 9e9, 3e-7, harmonics=3)
    determinant = Determinant(steady_of(point), 4, 1)
    s = np.array([1e6 + 3e10j, 2e8 + 1e9j, 5e7, 1e10 + 2e10j, 3e6 - 1e8j])
    sign, size = np.linalg.slogdet([determinant.matrix(point).toarray() for point in s])
    difference = determinant(s) - size - np.log(sign)
    assert abs(wrapped(difference - difference[0])).max() < 1e-5


def test_fitted_stretches_turn_the_phase_as_the_direct_sweep_does(monkeypatch):
    steady = steady_of(pumped(loaded_line(400), 9e9, 0.2e-6, harmonics=5))
    fitted = Determinant(steady, 4, 2).along_line(2.5e6, 3e10, 5.2e10, USUAL)
    monkeypatch.setenv("PYTWPA_SOLVER", "direct")
    direct = Determinant(steady, 4, 2)
    assert 0 < abs(wrapped(direct(fitted.s) - fitted.g)).max() < 0.02
    assert direct.along_line(2.5e6, 3e10, 5.2e10, USUAL).turn == pytest.approx(
        fitted.turn, abs=0.02
    )


@pytest.mark.parametrize("seed", range(5))
def test_narrow_mirrored_pairs_are_found_among_a_thousand_passive_zeros(seed):
    """A lossless oscillator's two zeros leave the phase on the line almost unchanged."""
    random = np.random.default_rng(seed)
    growing = np.exp(random.uniform(1, 6, 4)) * 1e6 + 5e10j * random.random(4)
    passive = -random.exponential(2e6, 1000) + 5e10j * random.random(1000)
    zeros = np.concatenate([growing, -growing.conj(), passive])

    def function(s):
        return wrapped(np.log(s[:, None] - zeros).sum(axis=1) + 2e-7 * s)

    corners = [1e6 - 1e8j, 2e9 - 1e8j, 2e9 + 5.01e10j, 1e6 + 5.01e10j, 1e6 - 1e8j]
    region = Region(tuple(between(function, *corners[k : k + 2], USUAL) for k in range(4)))
    found = sorted(zeros_in(function, region, USUAL), key=np.imag)
    assert found == pytest.approx(sorted(growing, key=np.imag), abs=2e4)


def test_a_measured_cable_gives_the_modes_of_the_line_that_it_is():
    frequency = np.linspace(0, 100e9, 5001)
    through = np.exp(-2j * np.pi * frequency * 3e-10)
    network = skrf.Network(
        f=frequency, f_unit="Hz", s=through[:, None, None] * (1 - np.eye(2)), z0=42
    )
    cables = el.transmission_line(42, 3e-10), el.n_port(network, extend="matched")
    ends = tw.ladder([tw.Cell(el.inductor(1e-12))])
    exact, tabulated = (
        tw.stability(pumped(tw.join(loaded_line(), cable, ends), 8.7e9, 0.35e-6)).modes
        for cable in cables
    )
    assert [m.growth_rate for m in tabulated] == pytest.approx(
        [m.growth_rate for m in exact], rel=1e-3
    )
    assert len(exact) > 0


def test_what_cannot_be_decided_is_never_called_stable():
    pumps = [tw.Pump(frequency=f, current=1e-9) for f in (4.6013e9, 4.85071e9)]
    with pytest.warns(tw.TwpaWarning, match="no verdict.*several pump"):
        assert tw.stability(tw.solve_pump(tw.Circuit.from_rows(JPA), pumps)).stable is None
    block = el.n_port(skrf.Network(f=[6e9, 8e9], f_unit="Hz", s=[1 - np.eye(2)] * 2))
    point = pumped(tw.join(junction_line(), block), 7e9, 5e-7, harmonics=1)
    with pytest.warns(tw.TwpaWarning, match="no verdict.*set extend"):
        assert tw.stability(point).stable is None
    assert tw.stability(tw.solve_pump(junction_line(), [])).stable is True
    with pytest.raises(tw.InputError, match="slowest"):
        tw.stability(point, slowest=1.0)


def test_a_result_says_whether_it_was_checked(tmp_path):
    circuit, pump = loaded_line(), tw.Pump(frequency=8.7e9, current=0.35e-6)
    unchecked = tw.simulate(circuit, pump, [5e9])
    assert unchecked.stable is None and "unchecked" in repr(unchecked)
    with pytest.warns(tw.TwpaWarning, match="oscillates.*7.722.* GHz.*band edge"):
        tw.simulate(circuit, pump, [5e9], stability=True).save(tmp_path / "r.nc")
    assert tw.load(tmp_path / "r.nc").stable is False
    quiet = tw.Pump(frequency=9e9, current=0.2e-6)
    assert tw.simulate(circuit, quiet, [5e9], stability=True).stable is True


def test_a_neighbours_mode_is_followed():
    circuit = loaded_line()
    (mode,) = tw.stability(pumped(circuit, 9e9, 0.31e-6)).modes
    beside = pumped(circuit, 9e9, 0.311e-6)
    followed = find_again(steady_of(beside), mode, 5e6, 1).mode
    assert followed.growth_rate == pytest.approx(
        tw.stability(beside).modes[0].growth_rate, rel=1e-3
    )
    below = steady_of(pumped(circuit, 9e9, 0.27e-6))
    assert find_again(below, mode, 5e6, 1) is None
    assert judge(below, 5e6, 1).stable


def narrow_amplifier(share):
    """A biased resonator whose amplitude decays at 1e5/s, pumped at twice its frequency."""
    rows = [["P1", "1", "0", 1], ["R1", "1", "0", 5e5], ["Lj1", "1", "0", 1e-9]]
    rows += [["C1", "1", "0", 1e-11], ["Idc1", "1", "0", PHI0 / 1e-9 / 2]]
    stiffness = np.cos(np.pi / 6) / 1e-9
    omega = np.sqrt(stiffness / 1e-11)
    # The pump's phase is I/(3·stiffness·φ0), and the growth is ω·tan(30°)·phase/4.
    threshold = 3 * stiffness * PHI0 * 4e5 / (omega * np.tan(np.pi / 6))
    return tw.Circuit.from_rows(rows), omega / (2 * np.pi), share * threshold


@pytest.mark.parametrize("share", [0.5, 3])
def test_the_margin_is_to_no_growth_however_slow_the_mode(share):
    circuit, resonance, current = narrow_amplifier(share)
    verdict = tw.stability(pumped(circuit, 2 * resonance, current / 2), slowest=1e6, margin=True)
    assert verdict.margin_db == pytest.approx(-20 * np.log10(share), abs=0.02)
    assert any("grows at this pump power" in note for note in verdict.notes) == (share > 1)


def test_a_stable_verdict_keeps_the_sign_of_a_slower_oscillation():
    circuit, resonance, current = narrow_amplifier(3)
    pump = tw.Pump(frequency=2 * resonance, current=current / 2)
    with pytest.warns(tw.TwpaWarning, match="appears to oscillate"):
        result = tw.simulate(circuit, pump, [resonance + 1e4], stability=True)
    assert result.stable and "low `slowest`" in result.notes[-1]


@pytest.mark.parametrize(("frequency", "stable"), [(1e9, None), (7e9, False)])
def test_a_block_with_gain_is_never_called_stable(frequency, stable):
    with collected_warnings():
        s = [[[-3, 0], [0, 0]]] * 2  # −25 Ω, across a resonator and its port
        block = {"frequency": [0, 2e11], "real": s, "imag": np.zeros((2, 2, 2)).tolist()}
        rows = [["P1", "1", "0", 1], ["R1", "1", "0", 50], ["Lj1", "1", "0", 1e-10]]
        rows += [["C1", "1", "0", 1e-11], ["R2", "2", "0", 50]]
        rows += [["SP1", "1", "2", block | {"impedance": 50, "extend": "hold"}]]
        verdict = tw.stability(pumped(tw.Circuit.from_rows(rows), frequency, 1e-9))
    assert verdict.stable is stable and not verdict
    assert [mode.growth_rate for mode in verdict.modes] == pytest.approx([1e9] * (stable is False))


def test_standing_waves_between_bad_cables_are_not_a_band_edge():
    cell = tw.Cell(el.junction(1.2e-6) | el.capacitor(3e-13), el.capacitor(1.1e-13))
    cable = el.transmission_line(12, 2e-9)
    verdict = tw.stability(pumped(tw.join(cable, tw.ladder([cell] * 100), cable), 7e9, 0.65e-6))
    assert {mode.cause for mode in verdict.modes} == {"reflections at the ends"}
