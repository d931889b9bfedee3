"""Fourier transforms between a few harmonics and a grid of phases, taken one axis at a time.

With two tones this costs a fifth or less of one dense matrix, and with three far less again.
See "Sampling" in docs/theory.md.
"""

from typing import NamedTuple

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Floats, Ints


class Stage(NamedTuple):
    """A block-diagonal matrix, which acts on rows of `width` values."""

    width: int
    blocks: list[Floats]


def synthesis(coordinates: Ints, dc: bool, angles: list[Floats]) -> _core.Transform:
    """Return the map from dc and each mode's (re, im) to samples. The first axis runs fastest."""
    order, stages = _stages(coordinates, dc, angles, np.ones(dc + 2 * len(coordinates)))
    return _compiled(True, _count(angles), order, stages)


def analysis(coordinates: Ints, dc: bool, angles: list[Floats], ac_gain: float) -> _core.Transform:
    """Return the map from samples to their mean, and to `ac_gain` times their coefficients."""
    if not len(coordinates) and not dc:
        return _compiled(
            False, _count(angles), np.arange(0), [Stage(_count(angles), [np.eye(0, 1)])]
        )
    weight = np.where(np.arange(dc + 2 * len(coordinates)) < dc, 1.0, ac_gain) / _count(angles)
    order, stages = _stages(coordinates, dc, angles, weight)
    mirrored = [Stage(width, [block.T for block in blocks]) for width, blocks in stages]
    return _compiled(False, _count(angles), order, mirrored[::-1])


def identity(samples: int, *, synthesises: bool) -> _core.Transform:
    """Return the map that leaves samples as they are."""
    return _compiled(synthesises, samples, np.arange(samples), [Stage(samples, [np.eye(1)])])


def _count(angles: list[Floats]) -> int:
    return int(np.prod([len(along) for along in angles]))


def _compiled(synthesises: bool, samples: int, order: Ints, stages: list[Stage]) -> _core.Transform:
    stage_of = np.repeat(np.arange(len(stages)), [len(stage.blocks) for stage in stages])
    widths = np.array([stage.width for stage in stages])
    blocks = [block for stage in stages for block in stage.blocks]
    return _core.Transform(synthesises, samples, order, stage_of, widths, blocks)


def _stages(
    coordinates: Ints, dc: bool, angles: list[Floats], weight: Floats
) -> tuple[Ints, list[Stage]]:
    """Return the order in which the unknowns enter, and the stages that sum each axis in turn.

    Every real unknown is a term `factor`·exp(j·orders·θ), whose real part is wanted. A stage adds
    up the terms that agree along all later axes, and leaves the (re, im) of each sum as new terms.
    """
    orders = np.vstack([np.zeros((int(dc), len(angles)), int), coordinates.repeat(2, axis=0)])
    factor = weight * np.concatenate([np.ones(int(dc)), np.tile([1, 1j], len(coordinates))])
    # A term has the same real part as its conjugate, which halves the orders of the last axis.
    is_negative = orders[:, -1] < 0
    orders = np.where(is_negative[:, None], -orders, orders)
    factor = np.where(is_negative, factor.conj(), factor)
    order = np.lexsort(orders.T)
    orders, factor = orders[order], factor[order]
    stages, width = [], 1
    for along in angles:
        waves = factor * np.exp(1j * along[:, None] * orders[:, 0])
        if orders.shape[1] == 1:
            stages.append(Stage(width, [waves.real]))
            break
        starts = np.flatnonzero((orders[1:, 1:] != orders[:-1, 1:]).any(axis=1)) + 1
        parts = np.vstack([waves.real, waves.imag])
        stages.append(Stage(width, np.split(parts, starts, axis=1)))
        orders = orders[[0, *starts], 1:].repeat(2, axis=0)
        factor, width = np.tile([1, 1j], len(starts) + 1), width * len(along)
    return order, stages
