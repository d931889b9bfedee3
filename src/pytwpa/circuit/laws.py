"""Nonlinear laws as power series. Currents are divided by φ0, so slopes are 1/inductance."""

import math
from collections.abc import Sequence

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.constants import PHI0
from pytwpa.circuit.kinds import JOSEPHSON, Kind


def reciprocal_series(series: Floats) -> Floats:
    """Return 1/series, to as many terms. The last axis holds the coefficients."""
    result = np.zeros_like(series)
    result[..., 0] = 1 / series[..., 0]
    for n in range(1, series.shape[-1]):
        known = (series[..., n:0:-1] * result[..., :n]).sum(axis=-1)
        result[..., n] = -known * result[..., 0]
    return result


def taylor_slope(values: Floats) -> Floats:
    """Return the series of 1/L(φ) from (L0, c1, c2, …), cut after the last coefficient given."""
    series = values.copy()
    series[..., 0] = 1
    result: Floats = reciprocal_series(series) / values[..., :1]
    return result


def sine_terms(kind: Kind, values: Sequence[float]) -> tuple[float, list[float]]:
    """Return (n, [a1, a2, …]) such that I/φ0 = Σ a_k·sin(kφ/n)."""
    amplitudes = values[1:] if kind == Kind.HARMONIC else [1.0]
    return (values[1] if kind == Kind.CHAIN else 1.0), [a / values[0] for a in amplitudes]


def current_series(kind: Kind, values: Sequence[float], phase: float, order: int) -> Floats:
    """Return the coefficients of I(phase + δ)/φ0 in δ, up to δ**order."""
    powers = np.arange(order + 1)
    if kind in JOSEPHSON:
        count, amplitudes = sine_terms(kind, values)
        factorials = np.array([float(math.factorial(p)) for p in powers])
        terms = (
            a * (k / count) ** powers * np.sin(k * phase / count + powers * np.pi / 2)
            for k, a in enumerate(amplitudes, 1)
        )
        return np.asarray(sum(terms) / factorials)
    if kind == Kind.KINETIC:
        return _kinetic_series(values, phase, order)
    law = np.polynomial.Polynomial(taylor_slope(np.array(values, dtype=float))).integ()
    return np.array([law.deriv(p)(phase) / math.factorial(p) for p in range(order + 1)])


def _kinetic_series(values: Sequence[float], phase: float, order: int) -> Floats:
    """With u = I/I*, du/dφ = s/(1 + u² + q·u⁴); each pass integrates one more term."""
    inductance, scale = values[:2]
    s, q = PHI0 / (inductance * scale), (scale / values[2]) ** 4 if len(values) > 2 else 0.0
    u = 2 * math.sinh(math.asinh(1.5 * s * phase) / 3)
    for _ in range(100 if q else 0):
        u -= (u + u**3 / 3 + q * u**5 / 5 - s * phase) / (1 + u**2 + q * u**4)
    series = np.array([u])
    for n in range(1, order + 1):
        square = np.convolve(series, series)[:n]
        bracket = square + q * np.convolve(square, square)[:n]
        bracket[0] += 1
        series = np.append(series, s * reciprocal_series(bracket)[-1] / n)
    return np.asarray(series * scale / PHI0)
