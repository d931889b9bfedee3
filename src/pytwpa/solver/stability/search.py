"""Finds every mode that grows, at a truncation that is checked."""

from dataclasses import dataclass

import numpy as np

from pytwpa.base.constants import TWO_PI
from pytwpa.solver.model.laws import sample_laws
from pytwpa.solver.model.sampling import slope_sampling
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.stability.contour import STRICT, USUAL, Care, Unresolved, between
from pytwpa.solver.stability.determinant import Determinant
from pytwpa.solver.stability.zeros import Region, nearest_zero, zeros_in
from pytwpa.solver.truncation import signal_power

_FEWEST, _MOST = 4, 24  # sidebands; a pump that needs more is a shock wave
_PROBES = 12  # frequencies at which the gain must have settled
_SETTLED_DB = 0.15  # this much moves a mode of a 20 ns round trip by under 1e6/s
# Modes are counted from this share of the slowest growth, so that one which a higher truncation
# would lift over it is seen too.
_COUNTED_FROM = 0.5
_OVERLAP = 0.0037  # of the zone: the contour clears the lines on which degenerate modes lie
_MOVED = 0.1  # of a growth rate: a higher truncation that moves one further is not yet enough


@dataclass(frozen=True, eq=False)
class Growing:
    zeros: list[complex]  # s of sideband 0, the fastest first
    is_complete: bool  # False if the search stopped with more to find
    determinant: Determinant  # at the truncation that the zeros hold for


def growing_modes(steady: SteadyState, slowest: float, most: int, threads: int) -> Growing:
    """Return up to `most` modes that grow faster than `slowest`. It may raise Unresolved."""
    step = 2 if steady.modes.odd else 1
    sidebands, care = _enough_sidebands(steady, slowest, threads), USUAL
    while True:
        try:
            return _search(Determinant(steady, sidebands, threads), slowest, most, care)
        except Unresolved:
            if care is STRICT and sidebands >= _MOST or sidebands > _MOST - step:
                raise
            sidebands, care = sidebands + (2 * step if care is STRICT else step), STRICT


def zone_of(steady: SteadyState) -> float:
    """Return the range of ω, from 0, that holds each mode once."""
    return float(TWO_PI * steady.problem.frequencies[0] / (1 if steady.modes.odd else 2))


def _coupling_rates(steady: SteadyState, loss_tangent: float = 0.0) -> np.ndarray:
    """Return how fast the slope's harmonic k could make two modes grow, for each k from 0.

    Modes at ω1 + ω2 = k·ω_pump that share an inductor grow at √(ω1·ω2)·|γ_k|/2γ_0 at most. A
    loss tangent in every capacitor damps each at ω·tan δ/2, which takes tan δ off |γ_k|/γ_0.
    """
    network, orders = steady.problem.network, np.arange(_MOST + 1)
    sampling = slope_sampling(steady.modes, steady.refinement, orders[:, None])
    slopes = sample_laws(network, steady.problem.dc_state.phase, steady.x, sampling, 1)[1]
    sizes = abs(network.by_mixer(slopes).view(complex))
    if steady.modes.odd:
        sizes[:, 1::2] = 0
    stiffness = np.maximum(sizes[:, 0] + network.mixer_inverse_inductance, sizes.max(axis=1))
    depth = (sizes / (stiffness[:, None] + 1e-300)).max(axis=0)
    return np.asarray(orders * TWO_PI * steady.problem.frequencies[0] / 4 * (depth - loss_tangent))


def _enough_sidebands(steady: SteadyState, slowest: float, threads: int) -> int:
    """Keep every pair of modes that the pump could drive, and go on until the gain settles."""
    step = 2 if steady.modes.odd else 1
    _, _, capacitance, loss = steady.problem.network.edge_values.T[:4]
    least_loss = min(loss[capacitance > 0] / capacitance[capacitance > 0], default=0.0)
    strong = np.flatnonzero(_coupling_rates(steady, least_loss) > slowest)
    # Sidebands up to K reach (K + 1)·f_pump or a little less, and a pair of order k lies under k.
    sidebands = max(int(strong.max(initial=0)) - step, _FEWEST)
    probes = zone_of(steady) / TWO_PI * (np.arange(_PROBES) + 0.5) / _PROBES

    def gain_db(kept: int) -> np.ndarray:
        power = signal_power(steady, Truncation((kept,), kept), probes, threads)
        return np.asarray(10 * np.log10(np.maximum(power, 1)))

    gain = gain_db(sidebands)
    while sidebands < _MOST:
        last, gain = gain, gain_db(sidebands + 2)
        # One probe may sit on a narrow resonance, which any change moves.
        if np.sort(abs(gain - last).max(axis=1))[-2] < _SETTLED_DB:
            return sidebands
        sidebands += 2
    raise Unresolved(f"its gain has not settled at {_MOST} sidebands")


def _contour(determinant: Determinant, rate: float, care: Care) -> Region:
    steady = determinant.steady
    zone = zone_of(steady)
    low, high = -_OVERLAP * zone, (1 + _OVERLAP) * zone
    # Every coupling at once, on both sides and twice over, bounds the growth. Elements whose slopes
    # cancel in a loop deepen the modulation, but even a full one gives under half the pump's ω.
    pump = TWO_PI * steady.problem.frequencies[0]
    fastest = max(4 * _coupling_rates(steady).sum(), pump / 2, 8 * rate)
    return rectangle(determinant, (rate, fastest), (low, high), care)


def rectangle(
    determinant: Determinant, rates: tuple[float, float], omegas: tuple[float, float], care: Care
) -> Region:
    """Follow the determinant around the region between two growth rates and two values of ω."""
    (rate, fastest), (low, high) = rates, omegas
    corners = [complex(rate, low), complex(fastest, low), complex(fastest, high)]
    corners.append(complex(rate, high))
    bottom, right, top = (between(determinant, corners[k], corners[k + 1], care) for k in range(3))
    return Region((bottom, right, top, determinant.along_line(rate, low, high, care)[::-1]))


def _search(determinant: Determinant, slowest: float, most: int, care: Care) -> Growing:
    region = _contour(determinant, _COUNTED_FROM * slowest, care)
    if not region.count:
        return Growing([], True, determinant)
    steady, zone = determinant.steady, zone_of(determinant.steady)
    finer = Determinant(steady, determinant.sidebands + 2, determinant.threads)
    found: list[complex] = []
    for zero in zeros_in(determinant, region, care):
        reach = max(zero.real, slowest)
        if zero.imag < -reach:  # a mirror image, and on this side a loss tangent acts as gain
            continue
        checked = nearest_zero(finer, zero, 10 * reach, reach)
        if checked is None or abs(checked.real - zero.real) > _MOVED * max(zero.real, 5 * slowest):
            raise Unresolved("a mode moves when more sidebands are kept")
        if checked.real > slowest and not any(_are_mirrors(checked, s, zone) for s in found):
            if len(found) == most:
                return Growing(sorted(found, key=lambda s: -s.real), False, finer)
            found.append(checked)
            if most == 1:
                return Growing(found, region.count == 1, finer)
    return Growing(sorted(found, key=lambda s: -s.real), True, finer)


def _are_mirrors(a: complex, b: complex, zone: float) -> bool:
    """A real waveform has a zero at each of ±ω, so the zone's overlaps show some modes twice."""
    for edge in (0, zone):
        offsets = a.imag - edge, b.imag - edge
        apart = abs(complex(a.real - b.real, sum(offsets)))
        if offsets[0] * offsets[1] < 0 and apart < 0.2 * abs(offsets[0] - offsets[1]):
            return True
    return False
