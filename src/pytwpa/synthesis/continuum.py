"""Loading coefficients from the spatial-harmonic determinant (Malnou, section II B 2)."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.errors import InputError, SynthesisError
from pytwpa.base.units import show
from pytwpa.dispersion.harmonics import eigenfrequencies
from pytwpa.synthesis.edges import MEASURES, SENSES, EdgeProblem

StopbandRequest = tuple[float, str, float]  # frequency, measure, value
_SETTLED = 1e-8  # a change of the coefficients with the order, far below what can be made
_HIGHEST_ORDER = 190  # of spatial harmonics; the eigenproblem costs its cube
_ROUGHLY_SETTLED = 1e-3  # the same for a request that is refused, which only needs its limit quoted
_ORDER_GROWTH = 1.5  # at each try, so that the last eigenproblem costs more than all before it
_HIGHEST_HARMONIC = 60  # its first truncation, 2n + 2, can then be raised once under the highest
_LARGEST_DENOMINATOR = 50  # of a ratio of frequencies: a larger one would near the highest harmonic
SAFE_SHARE = 0.999  # of the limit that a refusal quotes, so that the rounded figure can be had


def parse_request(stopband: Mapping[str, float | None]) -> StopbandRequest:
    given = {key: value for key, value in stopband.items() if value is not None}
    measures = [key for key in given if key in MEASURES]
    if len(measures) != 1 or set(given) != {"frequency", *measures}:
        raise InputError(
            "A stopband takes its frequency, and just one of upper_edge, lower_edge and width."
        )
    measure = measures[0]
    frequency, value = (checks.positive(given[key], key) for key in ("frequency", measure))
    if measure != "width" and (value - frequency) * (1 if measure == "upper_edge" else -1) <= 0:
        side = "above" if measure == "upper_edge" else "below"
        raise InputError(
            f"The {measure} of the stopband at {show(frequency, 'Hz')} must lie {side} it."
        )
    return frequency, measure, value


def continuum_problem(
    harmonics: Ints, measures: Floats, wanted: Floats, load: str, order: int
) -> EdgeProblem:
    """Return the problem of placing the gaps of the continuous line.

    Gap n lies at the wavenumber k = n/2, folded into the first zone, between the n-th
    eigenfrequency there and the next.
    """

    def edges(coefficients: Floats) -> Floats:
        inductance, capacitance = (
            dict(zip(harmonics.tolist(), sense * coefficients, strict=True))
            for sense in SENSES[load]
        )
        roots = eigenfrequencies(harmonics % 2 / 2, capacitance, inductance, order)
        return np.take_along_axis(roots, np.column_stack([harmonics - 1, harmonics]), axis=1)

    return EdgeProblem(harmonics, measures, wanted, harmonics / 2, load, edges)


def solve_continuum(
    harmonics: Ints, measures: Floats, wanted: Floats, load: str, order: int | None
) -> tuple[Floats, float]:
    """Raise the truncation, unless it is given, until the coefficients settle."""
    kept = order or 2 * int(harmonics.max()) + 2
    found, share = continuum_problem(harmonics, measures, wanted, load, kept).solve()
    while order is None and (kept := math.ceil(_ORDER_GROWTH * kept)) <= _HIGHEST_ORDER:
        before = found
        found, share = continuum_problem(harmonics, measures, wanted, load, kept).solve(
            before if share == 1 else None
        )
        if abs(found - before).max() < (_SETTLED if share == 1 else _ROUGHLY_SETTLED):
            break
    return found, share


def refusal(requests: Sequence[StopbandRequest], reachable: Floats, share: float) -> SynthesisError:
    if share == 0:
        return SynthesisError(
            "No loading gives these stopbands together: the strong ones open or shift the others "
            "by more than was asked. Widen the narrow stopbands, or narrow the wide ones."
        )
    widest = "; ".join(
        f"{measure} {show(value, 'Hz', 6)} at {show(frequency, 'Hz')}"
        for (frequency, measure, _), value in zip(requests, reachable, strict=True)
    )
    return SynthesisError(
        "The stopbands cannot be that wide: a loaded element would have to be negative. The "
        f"widest that can be had is {widest}. Ask for less, or load both L and C "
        '(elements = "both").'
    )


def loading_coefficients(
    stopbands: Sequence[Mapping[str, float]], *, load: str = "C", order: int | None = None
) -> dict[int, float]:
    """Return c_n by harmonic n, for a continuum. `Design` goes on to finish them on the lattice.

    Each stopband has a "frequency", and an "upper_edge", a "lower_edge" or a "width", in Hz.
    `load` is "C", "L" or "both". `order` fixes the truncation, which the paper sets to the
    highest harmonic that is asked for.
    """
    checks.one_of(load, "load", tuple(SENSES))
    requests = [parse_request(stopband) for stopband in stopbands]
    if not requests:
        return {}
    lowest = min(frequency for frequency, _, _ in requests)
    ratios = [
        Fraction(frequency / lowest).limit_denominator(_LARGEST_DENOMINATOR)
        for frequency, _, _ in requests
    ]
    multiple = math.lcm(*(ratio.denominator for ratio in ratios))
    harmonics = np.array([int(ratio * multiple) for ratio in ratios])
    if len(set(harmonics)) < len(harmonics) or harmonics.max() > _HIGHEST_HARMONIC:
        raise SynthesisError(
            f"The stopbands must be distinct multiples, up to {_HIGHEST_HARMONIC}, of a common "
            "fundamental. Round their frequencies."
        )
    if order is not None:
        checks.whole(order, "order", int(harmonics.max()))
    unit = np.array([frequency for frequency, _, _ in requests]) / (harmonics / 2)
    measures = np.array([MEASURES[measure] for _, measure, _ in requests], dtype=float)
    wanted = np.array([value for _, _, value in requests]) / unit
    found, share = solve_continuum(harmonics, measures, wanted, load, order)
    if share < 1:
        problem = continuum_problem(harmonics, measures, wanted, load, 1)
        raise refusal(requests, problem.target(SAFE_SHARE * share) * unit, share)
    return dict(zip(harmonics.tolist(), found.tolist(), strict=True))
