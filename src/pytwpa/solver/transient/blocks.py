"""Measured blocks in the time domain: a stable, passive rational fit of their S.

scikit-rf finds the poles, by vector fitting (Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14,
1052, 1999). The residues are then fitted here, in turn with clipping S's singular values at 1,
which also works for a block that is not reciprocal.
"""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.constants import TWO_PI
from pytwpa.circuit.nports import NPort, Table
from pytwpa.solver.transient.band import Band
from pytwpa.solver.transient.state_space import StateSpace

_GOOD_ENOUGH = 3e-4  # an error in S this small ends the search: 0.003 dB in a through wave
_POLE_PAIRS = (1, 2, 4, 7, 11, 16, 24, 36, 54, 80)  # tried in turn; a nanosecond takes 1 per GHz
_SPARE_PAIRS = 7
_PATIENCE = 3  # orders that may fail to improve a fair fit, whose error is then the data's noise
_FAIR = 0.05
_FEWEST_POINTS, _MOST_POINTS = 200, 800  # of the data that are fitted
_OUTSIDE_WEIGHT = 0.03  # of frequencies with no data, where S only has to be passive
_CLIPPINGS = 60
# An ideal short or through would leave a pivot of exactly zero. This loss is 1e-6 dB.
_LEAST_LOSS = 1e-7


@dataclass(frozen=True, eq=False)
class BlockModel:
    system: StateSpace  # for power waves
    error: float  # the largest in any entry of S, over the band


@lru_cache(maxsize=32)
def fit_block(nport: NPort, band: Band) -> BlockModel:
    table = nport.model
    assert isinstance(table, Table)
    nport.s(np.array(band.tones))  # refuses a tone outside the data, unless they are extended
    frequency, weight = _frequencies(table, band)
    data = nport.s(frequency)
    # What is judged is the band where there are data, and every tone.
    judged = np.union1d(frequency[weight == weight.max()], band.tones)
    wanted = nport.s(judged)

    def model_of(poles: Complexes) -> BlockModel:
        fit = _Rational(poles, frequency[-1])
        residues = fit.passive_residues(frequency, data, weight)
        error = abs(fit.at(judged, residues) - wanted).max()
        return BlockModel(fit.system(residues), float(error))

    best, misses = model_of(np.zeros(0, dtype=complex)), 0
    # A pair of poles turns the phase by π, so the data say how many could be of use.
    turning = abs(np.angle(data[1:] * data[:-1].conj())).sum(axis=0).max() / np.pi
    most_pairs = min(_SPARE_PAIRS + 2 * turning, len(frequency) / 4)
    for pairs in _POLE_PAIRS:
        if best.error < _GOOD_ENOUGH or misses == _PATIENCE or pairs > most_pairs:
            break
        model = model_of(_poles(frequency, data, pairs))
        misses = misses + 1 if _FAIR > best.error < 1.25 * model.error else 0
        best = model if model.error < 0.9 * best.error else best
    return best


def _frequencies(table: Table, band: Band) -> tuple[Floats, Floats]:
    """Return the frequencies to fit, which are the table's own where it has enough, and weights."""
    reach, _ = band.weighted_grid()
    low, high = table.frequency[0], min(table.frequency[-1], reach[-1])
    if high <= low or (table.extend == "hold" and not band.tones):
        low, high = min(low, band.low), max(high, band.high)
    elif table.extend == "hold":
        # Held data are not causal and spoil the fit, so it leaves the data only for waves there.
        waves = band.tones_and_idlers()
        if not band.three_waves:
            waves = waves[: 2 * len(band.tones) - 1]  # the idlers of three waves come last
        low, high = min(low, max(waves.min(), band.low)), max(high, min(waves.max(), reach[-1]))
    own = table.frequency[(table.frequency >= low) & (table.frequency <= high)]
    if table.extend is None and len(table.frequency) == 1:
        return table.frequency, np.ones(1)
    # A few points are too few to pin a fit, so it follows harmonic balance's interpolation.
    if len(own) < _FEWEST_POINTS or table.extend == "hold":
        own = np.union1d(own, np.linspace(low, high, _FEWEST_POINTS))
    frequency = own[np.unique(np.linspace(0, len(own) - 1, _MOST_POINTS).astype(int))]
    return frequency, np.where((frequency >= band.low) & (frequency <= band.high), 1.0, 0.3)


def _poles(frequency: Floats, data: Complexes, pairs: int) -> Complexes:
    """Return the real poles and one of each complex pair, in rad/s."""
    import skrf  # defers a heavy import
    from skrf.vectorFitting import VectorFitting

    network = skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=data)
    fitting = VectorFitting(network)
    fitting.max_iterations = 20  # the poles settle in a few, unless the data are noisy
    # Its warnings are of convergence and passivity, which are both measured here.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fitting.vector_fit(n_poles_real=1, n_poles_cmplx=pairs, enforce_dc=False)
        except np.linalg.LinAlgError:
            return np.zeros(0, dtype=complex)
    poles = np.asarray(fitting.poles, dtype=complex)
    return np.asarray(poles[np.isfinite(poles) & (poles.real < 0)])


class _Rational:
    """S(s) = Σ residue·function(s), over real functions that share a set of poles."""

    def __init__(self, poles: Complexes, highest: float) -> None:
        self.real, self.paired = poles[poles.imag == 0].real, poles[poles.imag != 0]
        # Passivity is checked across each resonance, over the data, and far to both sides.
        across = np.tan(np.linspace(-1.5, 1.5, 21))
        near = abs(abs(poles.imag)[:, None] + poles.real[:, None] * across).ravel() / TWO_PI
        even = np.linspace(0, 2 * highest, 20 * len(poles) + 2)
        self.checked = np.unique(
            np.concatenate([near, even, highest * np.geomspace(1e-4, 1e5, 90)])
        )

    def functions(self, frequency: Floats) -> Complexes:
        """Return [frequency, function]: the states of `system` for one input, and then 1."""
        s = 1j * TWO_PI * frequency[:, None]
        damping, turning = -self.paired.real, self.paired.imag
        scale = damping / ((s + damping) ** 2 + turning**2)
        parts = [self.real / (self.real - s), scale * (s + damping), scale * turning]
        return np.hstack([*parts, np.ones_like(s)])

    def at(self, frequency: Floats, residues: Floats) -> Complexes:
        return np.asarray(np.tensordot(self.functions(frequency), residues, 1))

    def passive_residues(self, frequency: Floats, data: Complexes, weight: Floats) -> Floats:
        """Return [function, out, in]. If the plain fit gains, it is drawn to a clipped copy."""
        fitted, checked = self.functions(frequency) * weight[:, None], self.functions(self.checked)
        wanted = data * weight[:, None, None]
        residues = _least_squares(_inverse(fitted), wanted)
        is_inside = (self.checked >= frequency[0]) & (self.checked <= frequency[-1])
        pull = np.where(is_inside, 1.0, _OUTSIDE_WEIGHT)
        inverse = _inverse(np.vstack([fitted, checked * pull[:, None]]))
        excess = np.zeros((len(checked), *data.shape[1:]), dtype=complex)
        for _ in range(_CLIPPINGS):
            now = np.tensordot(checked, residues, 1)
            if np.linalg.norm(now, 2, axis=(1, 2)).max() < 1 + _GOOD_ENOUGH / 3:
                break
            # The alternating direction method of multipliers; `excess` is its dual variable.
            left, gains, right = np.linalg.svd(now + excess)
            clipped = (left * np.minimum(gains, 1)[:, None]) @ right
            excess = excess + now - clipped if gains.max() < 2 else 0 * excess
            sides = np.vstack([wanted, (clipped - excess) * pull[:, None, None]])
            residues = _least_squares(inverse, sides)
        return residues / max(self._greatest_gain(residues) * (1 + _LEAST_LOSS), 1)

    def _greatest_gain(self, residues: Floats) -> float:
        finer = np.linspace(self.checked[:-1], self.checked[1:], 5)[:-1].ravel()
        return float(np.linalg.norm(self.at(finer, residues), 2, axis=(1, 2)).max())

    def system(self, residues: Floats) -> StateSpace:
        """Return the system that has one copy of the poles for each input."""
        damping, turning = np.diag(-self.paired.real), np.diag(self.paired.imag)
        reals, ports = len(self.real), residues.shape[1]
        a = np.diag(np.append(self.real, np.zeros(2 * len(self.paired))))
        a[reals:, reals:] = np.block([[-damping, -turning], [turning, -damping]])
        b = np.concatenate([-self.real, -self.paired.real, np.zeros(len(self.paired))])
        c = residues[:-1].transpose(1, 2, 0).reshape(ports, -1)
        each = np.eye(ports)
        return StateSpace(np.kron(each, a), np.kron(each, b[:, None]), c, residues[-1])


def _inverse(functions: Complexes) -> Floats:
    """Return the pseudo-inverse for real coefficients, without what the data cannot tell."""
    return np.asarray(np.linalg.pinv(np.vstack([functions.real, functions.imag]), rtol=1e-7))


def _least_squares(inverse: Floats, values: Complexes) -> Floats:
    return np.asarray(np.tensordot(inverse, np.vstack([values.real, values.imag]), 1))
