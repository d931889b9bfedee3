"""numba sweeps, over blocks of frequencies with real and imaginary parts apart."""

import numpy as np

from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.dispersion.jit import kernel, unfused_kernel
from pytwpa.dispersion.programs import (
    ADD,
    ADD_TWO_LEVEL,
    HUGE,
    NO_DECAY,
    OFF_RESONANCE,
    PUSH,
    STANDING,
)

_BLOCK = 128  # frequencies at a time, whose working arrays stay in the first-level cache
_FACTORS = 24  # are multiplied between logarithms, which are what costs; so many cannot overflow


@unfused_kernel
def _evaluate(
    codes: Ints,
    values: Floats,
    first: int,
    last: int,
    omega: Floats,
    inverse: Floats,
    stack: Floats,
) -> None:
    """Leave the value in stack[0]. PUSH's values (a, b, c, d) give a + b·ω + j(c·ω − d/ω).

    ADD_TWO_LEVEL's give the conductance b·ω·tanh(a·ω), which is added to the value on top.
    """
    top = -1
    for step in range(first, last):
        top += 1 if codes[step] == PUSH else -1 if codes[step] == ADD else 0
        re, im = stack[top, 0], stack[top, 1]
        if codes[step] == PUSH:
            a, b, c, d = values[step, 0], values[step, 1], values[step, 2], values[step, 3]
            for i in range(_BLOCK):
                re[i], im[i] = a + b * omega[i], c * omega[i] - d * inverse[i]
        elif codes[step] == ADD:
            other_re, other_im = stack[top + 1, 0], stack[top + 1, 1]
            for i in range(_BLOCK):
                re[i], im[i] = re[i] + other_re[i], im[i] + other_im[i]
        elif codes[step] == ADD_TWO_LEVEL:
            for i in range(_BLOCK):
                re[i] += values[step, 1] * omega[i] * np.tanh(values[step, 0] * omega[i])
        else:
            for i in range(_BLOCK):
                y = im[i] if im[i] != 0 or re[i] != 0 else OFF_RESONANCE
                size = 1 / (re[i] * re[i] + y * y)
                re[i], im[i] = re[i] * size, -y * size


@kernel
def _add_product(x: Floats, factor: Floats, scale: float, y: Floats) -> None:
    """x += scale·factor·y, each held as [(re, im), frequency]."""
    xr, xi, fr, fi, yr, yi = x[0], x[1], factor[0], factor[1], y[0], y[1]
    for i in range(_BLOCK):
        a, b, c, d = scale * fr[i], scale * fi[i], yr[i], yi[i]
        xr[i], xi[i] = xr[i] + (a * c - b * d), xi[i] + (a * d + b * c)


@kernel
def _tame(state: Floats, log_scale: Floats) -> None:
    """Divide out what has grown huge, and keep its logarithm."""
    flat = state.reshape(-1)
    grown = 0
    for i in range(flat.size):
        grown += abs(flat[i]) > HUGE
    for i in range(_BLOCK if grown else 0):
        size = 1.0
        for k in range(i, flat.size, _BLOCK):
            size = max(size, abs(flat[k]))
        if size <= HUGE:
            continue
        for k in range(i, flat.size, _BLOCK):
            flat[k] /= size
        log_scale[i] += np.log(size)


@kernel
def _load_block(omega: Floats, start: int, block: Floats, inverse: Floats) -> int:
    count = min(_BLOCK, len(omega) - start)
    for i in range(_BLOCK):
        block[i] = omega[start + min(i, count - 1)]
    for i in range(_BLOCK):
        inverse[i] = 1 / block[i]
    return count


@kernel
def cascade(
    codes: Ints, values: Floats, spans: Ints, scales: Floats, depth: int, omega: Floats
) -> tuple[Complexes, Floats]:
    """Return (A, B, C, D) of the cells in a row, and the logarithm of a factor taken out of it.

    spans[cell] holds where its series and its shunt program begin and end.
    """
    result, logs = np.empty((len(omega), 4), np.complex128), np.empty(len(omega))
    stack, m = np.empty((depth, 2, _BLOCK)), np.empty((4, 2, _BLOCK))
    block, inverse, log_scale = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(omega), _BLOCK):
        count = _load_block(omega, start, block, inverse)
        m[:], log_scale[:] = 0.0, 0.0
        m[0, 0], m[3, 0] = 1.0, 1.0
        for cell in range(len(spans)):
            for side in range(2):
                first, last = spans[cell, side, 0], spans[cell, side, 1]
                if last > first:
                    _evaluate(codes, values, first, last, block, inverse, stack)
                    _add_product(m[1 - side], stack[0], scales[cell, side], m[side])
                    _add_product(m[3 - side], stack[0], scales[cell, side], m[2 + side])
            if cell % 2 or cell == len(spans) - 1:
                _tame(m, log_scale)
        for i in range(count):
            logs[start + i] = log_scale[i]
            for k in range(4):
                result[start + i, k] = complex(m[k, 0, i], m[k, 1, i])
    return result, logs


@kernel
def forward_wave(abcd: Complexes) -> tuple[Complexes, Complexes, Floats]:
    """Return the forward Bloch wave's eigenvalue and impedance, and Re(T² − det) for half-trace T.

    Of the two waves, the forward one decays away from the source and carries power away from it.
    """
    count = len(abcd)
    factor, impedance = np.empty(count, np.complex128), np.empty(count, np.complex128)
    gap = np.empty(count)
    for i in range(count):
        a, b, c, d = abcd[i, 0], abcd[i, 1], abcd[i, 2], abcd[i, 3]
        mean, half = 0.5 * (a + d), 0.5 * (a - d)
        square = half * half + b * c
        size = np.sqrt(square.real**2 + square.imag**2)
        # The complex root, from its larger part. The tiny terms here only keep out 0/0.
        large = np.sqrt(0.5 * (size + abs(square.real))) + 1e-150
        small = 0.5 * square.imag / large
        root = complex(large, small) if square.real >= 0 else complex(small, large)
        # Z = (half + root)/C = B/(root − half); the two impedances differ by 2·root/C.
        decay = (mean.real * root.real + mean.imag * root.imag) / (
            mean.real**2 + mean.imag**2 + size
        )
        power = (root.real * c.real + root.imag * c.imag) / (
            large * (abs(c.real) + abs(c.imag)) + 1e-300
        )
        if (decay if abs(decay) > NO_DECAY else power) < 0:
            root = -root
        same_sense = root.real * half.real + root.imag * half.imag >= 0
        top, bottom = (half + root, c) if same_sense else (b, root - half)
        impedance[i] = top * bottom.conjugate() * (1 / (bottom.real**2 + bottom.imag**2))
        factor[i], gap[i] = mean + root, square.real
    return factor, impedance, gap


@kernel
def winding(
    codes: Ints,
    values: Floats,
    spans: Ints,
    scales: Floats,
    depth: int,
    omega: Floats,
    load: Complexes,
) -> Floats:
    """Return the phase by which the input voltage leads the output's, whole turns included.

    The voltage is followed back from the load. No cell turns it by more than π, so counting its
    passes between half planes is enough. A standing wave turns as its series reactance points.
    """
    result = np.empty(len(omega))
    stack, before = np.empty((depth, 2, _BLOCK)), np.empty((2, _BLOCK))
    state = np.empty((2, 2, _BLOCK))  # [(voltage, current), (re, im), frequency]
    block, inverse = np.empty(_BLOCK), np.empty(_BLOCK)
    turns, unused = np.empty(_BLOCK), np.zeros(_BLOCK)
    re, im, old_re, old_im, reactance = state[0, 0], state[0, 1], before[0], before[1], stack[0, 1]
    for start in range(0, len(omega), _BLOCK):
        count = _load_block(omega, start, block, inverse)
        for i in range(_BLOCK):
            z = load[start + min(i, count - 1)]
            current = 1j * z.conjugate() * (1 / (z.real**2 + z.imag**2 + 1e-200))
            re[i], im[i], turns[i] = 0.0, 1.0, 0.0
            state[1, 0, i], state[1, 1, i] = current.real, current.imag
        for cell in range(len(spans) - 1, -1, -1):
            for i in range(_BLOCK):
                old_re[i], old_im[i] = re[i], im[i]
            for side in (1, 0):
                first, last = spans[cell, side, 0], spans[cell, side, 1]
                if last > first:
                    _evaluate(codes, values, first, last, block, inverse, stack)
                    _add_product(state[side], stack[0], scales[cell, side], state[1 - side])
            for i in range(_BLOCK):
                cross = im[i] * old_re[i] - re[i] * old_im[i]
                dot = re[i] * old_re[i] + im[i] * old_im[i]
                sense = cross if abs(cross) > STANDING * abs(dot) else reactance[i]
                crossed = (im[i] > 0) != (old_im[i] > 0)
                turns[i] += (1.0 if sense > 0 else -1.0) if crossed else 0.0
            if cell % 2:
                _tame(state, unused)
        for i in range(count):
            result[start + i] = np.pi * turns[i] - np.arctan(re[i] / im[i])
    return result


@kernel
def log_product(roots: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """Return the sign and the logarithm of Π_n (squares[j] − roots[i, n]), as [i, j]."""
    sign, log = np.empty((len(roots), len(squares))), np.zeros((len(roots), len(squares)))
    for i in range(len(roots)):
        product, total = sign[i], log[i]
        product[:] = 1.0
        for n in range(roots.shape[1]):
            root = roots[i, n]
            for j in range(len(squares)):
                product[j] *= squares[j] - root
            if (n + 1) % _FACTORS == 0 or n == roots.shape[1] - 1:
                for j in range(len(squares)):
                    total[j] += np.log(abs(product[j]))
                    product[j] = np.sign(product[j])
    return sign, log
