"""The sweeps of `kernels.py` in NumPy, for jobs that end long before numba would have loaded.

Each function has the arguments and the result of its namesake there, which explains the method.
For lossless cells the two round alike, so they find the very same band edges.
"""

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.dispersion.programs import (
    ADD,
    ADD_TWO_LEVEL,
    HUGE,
    NO_DECAY,
    OFF_RESONANCE,
    PUSH,
    STANDING,
)


def _evaluate(codes: Ints, values: Floats, omega: Floats) -> Complexes:
    stack: list[Complexes] = []
    for code, (a, b, c, d) in zip(codes.tolist(), values.tolist(), strict=True):
        if code == PUSH:
            stack.append(a + b * omega + 1j * (c * omega - d * (1 / omega)))
        elif code == ADD:
            stack.append(stack.pop() + stack.pop())
        elif code == ADD_TWO_LEVEL:
            stack.append(stack.pop() + b * omega * np.tanh(a * omega))
        else:
            top = stack.pop()
            top[top == 0] = 1j * OFF_RESONANCE
            stack.append(top.conj() * (1 / (top.real**2 + top.imag**2)))
    return stack[0]


def _branches(codes: Ints, values: Floats, spans: Ints, scales: Floats, omega: Floats) -> Complexes:
    """Return [cell, (series impedance, shunt admittance), frequency], with 0 for no branch."""
    listed = [(first, last) for first, last in spans.reshape(-1, 2).tolist()]
    rank = {span: index for index, span in enumerate(dict.fromkeys(listed))}
    distinct = np.zeros((len(rank), len(omega)), dtype=complex)
    for (first, last), index in rank.items():
        if last > first:
            distinct[index] = _evaluate(codes[first:last], values[first:last], omega)
    chosen = distinct[[rank[span] for span in listed]].view(float)
    chosen *= scales.reshape(-1, 1)
    return chosen.view(complex).reshape(len(spans), 2, len(omega))


def _tame(state: Complexes) -> Floats | float:
    """Divide out what has grown huge, and return its logarithm. Frequency is the last axis."""
    sizes = abs(state.view(float))
    if not sizes.max(initial=0) > HUGE:
        return 0.0
    size = sizes.reshape(-1, state.shape[-1], 2).max(axis=(0, 2))
    size[size <= HUGE] = 1
    state.real /= size
    state.imag /= size
    return np.asarray(np.log(size))


def cascade(
    codes: Ints, values: Floats, spans: Ints, scales: Floats, depth: int, omega: Floats
) -> tuple[Complexes, Floats]:
    columns, logs = np.zeros((2, 2, len(omega)), dtype=complex), np.zeros(len(omega))
    left, right = columns  # (A, C) and (B, D)
    left[0] = right[1] = 1
    with np.errstate(all="ignore"):
        for cell, (series, shunt) in enumerate(_branches(codes, values, spans, scales, omega)):
            right += series * left
            left += shunt * right
            if cell % 2 or cell == len(spans) - 1:
                logs += _tame(columns)
    return np.ascontiguousarray(columns.T).reshape(-1, 4), logs


def forward_wave(abcd: Complexes) -> tuple[Complexes, Complexes, Floats]:
    a, b, c, d = abcd.T
    with np.errstate(all="ignore"):
        mean, half = 0.5 * (a + d), 0.5 * (a - d)
        square = half * half + b * c
        size = abs(square)
        large = np.sqrt(0.5 * (size + abs(square.real))) + 1e-150
        small = 0.5 * square.imag / large
        root = np.where(square.real >= 0, large + 1j * small, small + 1j * large)
        decay = (mean * root.conj()).real / (abs(mean) ** 2 + size)
        power = (root * c.conj()).real / (large * (abs(c.real) + abs(c.imag)) + 1e-300)
        root[np.where(abs(decay) > NO_DECAY, decay, power) < 0] *= -1
        same_sense = (root * half.conj()).real >= 0
        top, bottom = np.where(same_sense, half + root, b), np.where(same_sense, c, root - half)
        return mean + root, top * bottom.conj() * (1 / abs(bottom) ** 2), square.real


def winding(
    codes: Ints,
    values: Floats,
    spans: Ints,
    scales: Floats,
    depth: int,
    omega: Floats,
    load: Complexes,
) -> Floats:
    voltages = np.full((len(spans) + 1, len(omega)), 1j)  # from the load back to the input
    state = np.full((2, len(omega)), 1j)
    voltage, current = state
    with np.errstate(all="ignore"):
        branches = _branches(codes, values, spans, scales, omega)[::-1]
        current *= load.conj() * (1 / (load.real**2 + load.imag**2 + 1e-200))
        for passed, (series, shunt) in enumerate(branches, 1):
            current += shunt * voltage
            voltage += series * current
            voltages[passed] = voltage
            if passed % 2:
                _tame(state)
        is_upper = voltages.imag > 0
        cell, at = np.nonzero(is_upper[1:] != is_upper[:-1])
        turn = voltages[cell + 1, at] * voltages[cell, at].conj()
        is_travelling = abs(turn.imag) > STANDING * abs(turn.real)
        sense = np.where(is_travelling, turn.imag, branches[cell, 0, at].imag)
        turns = np.bincount(at, np.where(sense > 0, 1.0, -1.0), len(omega))
        return np.asarray(np.pi * turns - np.arctan(voltage.real / voltage.imag))
