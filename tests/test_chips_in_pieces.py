"""Chips that are cut into pieces, against the general sparse solver, which takes them whole."""

from dataclasses import replace
from itertools import pairwise

import coupled_chips as chips
import numpy as np
import pytest
from circuits import random_rows, with_ports
from dense_solver import DenseSolver
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa.solver.model import network as networks
from pytwpa.solver.model.condensed import Condensed
from pytwpa.solver.model.network import network_of
from pytwpa.solver.model.pieces import Pieces
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.pump.solve import equations_for
from pytwpa.solver.signal import joining
from pytwpa.solver.signal.linearised import Linearised, Request
from pytwpa.solver.stability.contour import USUAL, wrapped
from pytwpa.solver.stability.determinant import Determinant

SIGNAL = np.array([3.1e9, 6.4e9, 9.4e9])
PUMP = tw.Pump(frequency=7.3e9, current=0.6e-6)
WARM_LOSS = "2e-3, 2e-5, 0.2"  # two-level systems that the pump saturates, at 0.2 K
ISOLATOR = [[0.05, 0.02], [0.9j, -0.1]]


def line(cells=70, **options):
    return chips.ladder("n", "a", "b", cells, **options)


def flux_chip(k):
    rows, current = chips.flux_pumped(24, k)
    return chips.between_couplers(rows), [PUMP, tw.Bias(port=5, current=current)]


def forked():
    """A line that splits in two and joins again, and has a nonlinear stub."""
    ends = ("in", "a"), ("a", "b"), ("a", "b"), ("b", "out"), ("b", "open")
    rows = [row for k, pair in enumerate(ends) for row in chips.ladder(f"f{k}x", *pair, 40, 1e-3)]
    return with_ports(rows, "in", "out")


def with_cables():
    rows = line(loss=1e-3) + chips.block("SPiso", ["b", "c"], ISOLATOR)
    rows += [["TLrail", "ra", "rb", "line 45, 1.1e-10, 1e-3"]]
    rows += chips.coupler("x", ("in", "a"), ("dump", "ra"), 12)
    rows += chips.coupler("y", ("c", "out"), ("rb", "pump"), 12)
    return with_ports(rows, "in", "out", "dump", "pump")


def with_transformer():
    """Coils with no leakage feed the line, and a bias passes through it to ground."""
    rows = [
        ["Lfirst", "in", "0", 3e-9],
        ["Lsecond", "a", "0", 3e-9],
        ["K1", "Lfirst", "Lsecond", 1],
    ]
    rows += line() + [["Cback", "a", "b", 5e-15]] + chips.rail("r", "b", "out", 40)
    return with_ports(rows, "in", "out"), [PUMP, tw.Bias(port=2, current=0.5e-6)]


def differential():
    """Two wires that nothing grounds, with ports between them and a long feed."""
    rows = [["P1", "in", "in_", 1], ["R1", "in", "in_", 100.0]]
    rows += [["P2", "b_", "b", 2], ["R2", "b", "b_", 70.0]]
    for end, tag in ("", "u"), ("_", "v"):
        wire = chips.rail(tag + "r", "in" + end, "a" + end, 20)
        wire += chips.ladder(tag, "a" + end, "b" + end, 20, 1e-3)
        rows += [[name, a, "shield" if b == "0" else b, value] for name, a, b, value in wire]
    return rows


def with_spare_line():
    """A second line that no port reaches lies on the same chip."""
    return chips.between_couplers(line()) + chips.ladder("spare", "p", "q", 10, 1e-3)


# By name: the rows with any drives of their own, and how many mixing pieces they have.
CHIPS = {
    "rail": (lambda: chips.between_couplers(line()), 1),
    "lossy": (lambda: chips.between_couplers(line(loss=2e-3, resonators=True), loss=5e-3), 1),
    "two-level line": (lambda: chips.between_couplers(line(loss=WARM_LOSS)), 1),
    "two-level chip": (lambda: chips.between_couplers(line(loss=WARM_LOSS), loss=WARM_LOSS), 1),
    "balanced": (lambda: chips.balanced(50), 2),
    "measured hybrids": (lambda: chips.balanced(50, 1e-3, measured=True), 2),
    "cables": (with_cables, 1),
    "differential": (differential, 2),
    "spare line": (with_spare_line, 1),
    "forked": (forked, 5),
    "transformer": (with_transformer, 1),
    "flux": (lambda: flux_chip(0.9), 1),
    "flux with no leakage": (lambda: flux_chip(1.0), 1),
    "one junction": (lambda: chips.between_couplers([["Lj1", "a", "b", 3e-10]]), 1),
    "mesh": (
        lambda: with_ports(chips.mesh(18) + chips.ladder("n", "c17_17", "b", 20), "c0_0", "b"),
        1,
    ),
}


def built(name):
    made = CHIPS[name][0]()
    rows, drives = made if isinstance(made, tuple) else (made, [PUMP])
    return tw.Circuit.from_rows(rows, convention="spice"), drives


def cut_whatever_it_costs(patch):
    patch.setattr(Pieces, "cost", 0.0)
    patch.setattr(Condensed, "cost", property(lambda self: 0 if len(self.joints) else np.inf))
    patch.setattr(networks, "least_cost", lambda size: 0)
    patch.setattr(networks, "_SMALLEST_CUT", 0)
    patch.setattr(networks, "_PLAIN_LEVELS", -1)


@pytest.fixture
def always_cut(monkeypatch):
    cut_whatever_it_costs(monkeypatch)


def assert_same_response(steady, sidebands, signal=SIGNAL):
    """Compare the first sweep, before any check could have a frequency redone."""
    system = Linearised(steady, Truncation((sidebands,), sidebands), 1)
    rows = np.arange(len(system.network.port_numbers) * len(system.labels))[::-1]
    noisy = np.arange(len(rows))[::2] if system.network.lossy else rows[:0]
    request = Request(signal[:, None] + system.offsets, 0.2, rows, noisy)
    found, expected = system.by_blocks(request, False), system.by_sparse_lu(request)
    for name in "flux", "dissipation":
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert abs(ours - theirs).max(initial=0) <= 1e-10 * abs(theirs).max(initial=0)
    assert found.rounding.max() < 1e-8


def assert_same_steps(steady):
    """Compare with the sparse Jacobian: a solve, one with the kept factors, and the transpose."""
    equations = equations_for(steady.problem, steady.modes, 1)
    slope = equations.slope_at(steady.x)
    jacobian, x = equations.jacobian(slope), np.random.default_rng(1).normal(size=steady.x.shape)
    side, transposed = ((matrix @ x.ravel()).reshape(x.shape) for matrix in (jacobian, jacobian.T))
    (found,), sign = equations.solve(slope, side[None])
    for each in found, equations.solve_again(side), equations.solve_transposed(slope, transposed):
        assert abs(each - x).max() < 1e-6
    return sign


@pytest.mark.parametrize("name", CHIPS)
def test_a_chip_in_pieces_equals_the_whole(name, always_cut, monkeypatch):
    circuit, drives = built(name)
    assert len(network_of(circuit).pieces.mixing) == CHIPS[name][1]
    assert (network_of(circuit).condensed is None) == (name == "forked")

    def solved():
        point = tw.solve_pump(circuit, drives, harmonics=3)
        result = tw.scatter(point, SIGNAL, sidebands=2, loss_temperature=0.2)
        return steady_of(point), result

    steady, result = solved()
    assert_same_response(steady, 2)
    assert assert_same_steps(steady) == steady.sign
    assert result.dataset.solver == result.dataset.pump_solver == "block-tridiagonal"
    assert result.commutation_error.max() < 1e-9 and not result.dataset.status.any()
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    whole, expected = solved()
    assert abs(steady.x - whole.x).max() < 1e-9 * abs(whole.x).max()
    assert steady.sign == whole.sign
    assert abs(result.dataset.s - expected.dataset.s).max() < 1e-9
    assert abs(result.dataset.noise_covariance - expected.dataset.noise_covariance).max() < 1e-9
    assert result.quantum_efficiency() == pytest.approx(expected.quantum_efficiency(), abs=1e-9)


def test_a_chip_in_pieces_matches_the_dense_solver(always_cut, every_solver):
    rows = chips.between_couplers(line(8, loss=2e-3), cells=3, loss=5e-3)
    dense = DenseSolver(rows)
    dense.pump(PUMP.frequency, PUMP.current, 1, 3, dc=False)
    circuit = tw.Circuit.from_rows(rows, convention="spice")
    result = tw.simulate(circuit, PUMP, [5e9], harmonics=3, sidebands=2)
    assert network_of(circuit).pieces and network_of(circuit).condensed
    assert abs(result.dataset.s.values[0] - dense.scatter(5e9, [-2, 0, 2])[0]).max() < 1e-8


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_any_circuit_may_be_cut(seed):
    rows = random_rows(seed, odd=seed % 3 == 0, lossy=seed % 4 > 0, cells=12)
    rows += chips.rail(
        "rail", f"n{seed % 5}", f"n{12 - seed % 7}", 34, 1e-3 * (seed % 2), 1e-10, 300
    )
    circuit = tw.Circuit.from_rows(rows, convention="spice")
    with pytest.MonkeyPatch.context() as patch:
        cut_whatever_it_costs(patch)
        assert network_of(circuit).pieces and network_of(circuit).condensed
    steady = steady_of(tw.solve_pump(circuit, replace(PUMP, current=1e-7), harmonics=3))
    assert_same_response(steady, 2)
    assert_same_steps(steady)


@pytest.mark.parametrize("name", ["rail", "transformer", "cables"])
def test_the_determinants_sign_is_that_of_the_whole_jacobian(name, always_cut):
    """States far from any solution have both signs."""
    steady = steady_of(tw.solve_pump(*built(name), harmonics=1))
    equations, signs = equations_for(steady.problem, steady.modes, 1), []
    for seed in range(10):
        slope = equations.slope_at(np.random.default_rng(seed).normal(0, 2, steady.x.shape))
        signs.append(equations.solve(slope, steady.x[None])[1])
        assert signs[-1] == np.linalg.slogdet(equations.jacobian(slope).toarray())[0]
    assert set(signs) == {-1, 1}


def test_surroundings_that_resonate_by_themselves_are_solved_with_the_line(always_cut, monkeypatch):
    """Half a wavelength between the line's two ends has no admittance matrix."""
    rows = line(40) + [["TLback", "a", "b", f"line 50, {0.5 / PUMP.frequency!r}"]]
    circuit = tw.Circuit.from_rows(with_ports(rows, "a", "b"))
    assert network_of(circuit).condensed
    found = steady_of(tw.solve_pump(circuit, PUMP, harmonics=3))
    assert_same_response(found, 2, np.array([PUMP.frequency, 2.5 * PUMP.frequency]))
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    expected = steady_of(tw.solve_pump(circuit, PUMP, harmonics=3))
    assert abs(found.x - expected.x).max() < 1e-9 * abs(expected.x).max()


def test_a_sideband_at_zero_and_a_degenerate_signal_keep_their_limits(always_cut, monkeypatch):
    point = tw.solve_pump(*built("lossy"), harmonics=3)
    signal = PUMP.frequency * np.array([1, 2, 1e-4])
    found = tw.scatter(point, signal, sidebands=2).dataset
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    expected = tw.scatter(point, signal, sidebands=2).dataset
    assert abs(found.s - expected.s).sel(out_mode=0).max() < 1e-7
    assert found.status.values[1] == expected.status.values[1] != 0


def test_fits_of_the_surroundings_miss_no_resonance_and_depend_on_no_history():
    """A tank of Q = 10⁶ hangs on the rail, in one octave of several."""
    rows = chips.between_couplers(line(), cells=60, loss=1e-3)
    rows += [["Ct", "r_9", "t", 3e-16], ["Ctank", "t", "0", 1e-12], ["Lt", "t", "0", 1e-9]]
    resonance = 1 / (2 * np.pi * np.sqrt(1e-9 * 1.0003e-12))
    signal = resonance * np.array([0.6, 1 - 1e-5, 1 + 1e-4, 1.9])
    used, fresh = (
        tw.solve_pump(tw.Circuit.from_rows(rows, convention="spice"), PUMP, harmonics=3)
        for _ in range(2)
    )
    assert_same_response(steady_of(used), 2, signal)
    (surroundings,) = steady_of(used).problem.network.pieces.linear
    assert {fit.tail < 1e-12 for fit in surroundings.fits.values()} == {True, False}
    tw.scatter(used, np.linspace(3e9, 9e9, 200), sidebands=8)
    first = tw.scatter(used, signal[:2], sidebands=8, threads=1)
    assert first.dataset.identical(tw.scatter(fresh, signal[:2], sidebands=8, threads=3).dataset)


def test_a_chip_is_cut_only_where_that_pays():
    def network(rows):
        return network_of(tw.Circuit.from_rows(rows, convention="spice"))

    assert network(with_ports(line(300, resonators=True), "a", "b")).cut is None
    flux_line = network(with_ports(chips.flux_pumped(300)[0], "a", "b"))
    assert flux_line.pieces is None and flux_line.condensed is None
    coupled = network(chips.between_couplers(line(300, resonators=True), cells=60))
    for chip, ladders in (coupled, 1), (network(chips.balanced(300)), 2):
        assert [piece.plan.ladder_levels for piece in chip.pieces.mixing] == [299] * ladders
    assert coupled.condensed


def test_many_frequencies_are_joined_a_few_at_a_time(always_cut, monkeypatch):
    monkeypatch.setattr(joining, "_CHUNK_BYTES", 0)
    steady = steady_of(tw.solve_pump(*built("measured hybrids"), harmonics=1))
    assert_same_response(steady, 2, np.linspace(4e9, 7e9, 11))


def test_progress_rises_through_the_pieces(always_cut):
    shares, point = [], tw.solve_pump(*built("balanced"), harmonics=3)
    tw.scatter(
        point,
        np.linspace(4e9, 7e9, 40),
        sidebands=2,
        progress=lambda _, share: shares.append(share),
    )
    assert shares == sorted(shares) and all(0 <= share <= 1 for share in shares)


def test_two_pumps_pass_through_the_surroundings(always_cut, monkeypatch):
    circuit, drives = built("rail")[0], [PUMP, tw.Pump(frequency=5.17e9, current=1e-6, port=4)]
    found = tw.simulate(circuit, drives, [6.1e9], harmonics=3, sidebands=2).dataset
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    expected = tw.simulate(circuit, drives, [6.1e9], harmonics=3, sidebands=2).dataset
    assert abs(found.s - expected.s).max() < 1e-9


@pytest.mark.parametrize("name", ["lossy", "cables"])
def test_gradients_and_verdicts_equal_those_of_the_whole(name, always_cut, monkeypatch):
    circuit, drives = built(name)

    def answers():
        point = tw.solve_pump(circuit, drives, harmonics=3)
        found = tw.gradient(point, SIGNAL, sidebands=2)
        return point, [
            found.pumps[0]["current"],
            found.elements["Ljn7"][0],
            found.elements["Lxu2"][0],
        ]

    point, gradient = answers()
    assert tw.stability(point).stable
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    assert gradient == pytest.approx(answers()[1], rel=1e-7)


def test_a_transient_stays_in_the_steady_state_of_the_pieces(always_cut):
    circuit, drives = built("rail")
    point = tw.solve_pump(circuit, drives, harmonics=7)
    run = tw.transient(circuit, drives, 3e-9, start=point)
    for port in 2, 4:
        expected = point.output_wave(port, 1)
        assert run.amplitude(port, PUMP.frequency) == pytest.approx(
            expected, abs=1e-3 * PUMP.current
        )


@pytest.mark.parametrize("name", ["lossy", "two-level chip", "cables", "transformer", "balanced"])
def test_the_determinant_of_the_pieces_is_that_of_the_whole(name, always_cut, monkeypatch):
    steady = steady_of(tw.solve_pump(*built(name), harmonics=3))
    s = np.array([1e6 + 3e10j, 2e8 + 1e9j, 5e7, 1e10 + 2e10j, 3e6 - 1e8j])
    found = Determinant(steady, 2, 1)(s)
    monkeypatch.setenv("PYTWPA_SOLVER", "sparse")
    difference = found - Determinant(steady, 2, 1)(s)
    assert abs(wrapped(difference - difference[0])).max() < 1e-5


def test_fitted_pieces_turn_the_phase_as_the_direct_sweep_does():
    rows = chips.between_couplers(line(250), cells=30, loss=1e-3)
    point = tw.solve_pump(tw.Circuit.from_rows(rows, convention="spice"), PUMP, harmonics=3)
    determinant = Determinant(steady_of(point), 2, 2)
    fitted = determinant.along_line(2.5e6, 3e10, 4e10, USUAL)
    assert 0 < abs(wrapped(determinant(fitted.s) - fitted.g)).max() < 0.02


def test_a_ring_that_oscillates_has_the_modes_of_the_whole(monkeypatch):
    """A periodic line oscillates at a band edge, and a rail leads some of that back."""
    rows = chips.rail("r", "back", "front", 40) + [["Cb", "b", "back", 3e-14]]
    rows += [["Cf", "a", "front", 3e-14]]
    for k, (a, b) in enumerate(pairwise(chips.nodes("a", "n", 160, "b"))):
        rows += [[f"Lj{k}", a, b, 4e-10], [f"Cj{k}", a, b, 1e-13]]
        rows += [[f"Cg{k}", b, "0", 1.6e-13 * (1 + 0.3 * np.cos(np.pi * k / 4))]]
    rows, pump = with_ports(rows, "a", "b"), tw.Pump(frequency=8.7e9, current=0.35e-6)

    def modes():
        point = tw.solve_pump(tw.Circuit.from_rows(rows), pump, harmonics=3)
        found = [(mode.growth_rate, mode.frequency) for mode in tw.stability(point).modes]
        return steady_of(point).problem.network.pieces, np.array(found)

    pieces, found = modes()
    assert pieces and len(found)
    monkeypatch.setattr(Pieces, "cost", np.inf)
    pieces, expected = modes()
    assert pieces is None and found == pytest.approx(expected, rel=1e-3)
