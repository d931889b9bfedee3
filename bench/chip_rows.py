"""The coupled chips that are timed. They use only calls that every release has."""

from itertools import pairwise

import numpy as np

import pytwpa as tw

PUMP_FREQUENCY, LINE_CURRENT = 7.9e9, 1.2e-6  # which gives the bare line about 8 dB
_SECTION_L, _SECTION_C, _COUPLING = 4e-12, 1.6e-15, 0.2


def _path(first, tag, sections, last):
    return list(pairwise([first, *(f"{tag}{k}" for k in range(1, sections)), last]))


def _line(tag, first, last, cells):
    rows = []
    for k, (a, b) in enumerate(_path(first, tag, cells, last)):
        rows += [[f"Lj{tag}{k}", a, b, 1.05e-10], [f"Cj{tag}{k}", a, b, 3e-13]]
        rows += [[f"Cg{tag}{k}", b, "0", 4.2e-14], [f"Rg{tag}{k}", b, "0", 1e6]]
    return rows


def _strip(tag, path, capacitance):
    series = [[f"L{tag}{k}", a, b, _SECTION_L] for k, (a, b) in enumerate(path)]
    return series + [[f"C{tag}{k}", b, "0", capacitance] for k, (_, b) in enumerate(path)]


def _coupler(tag, through, coupled, sections):
    paths = [
        _path(first, tag + side, sections, last)
        for side, (first, last) in (("u", through), ("l", coupled))
    ]
    own = _SECTION_C * (1 - _COUPLING)
    rows = _strip(tag + "u", paths[0], own) + _strip(tag + "l", paths[1], own)
    for k, ((_, upper), (_, lower)) in enumerate(zip(*paths, strict=True)):
        rows += [[f"K{tag}{k}", f"L{tag}u{k}", f"L{tag}l{k}", _COUPLING]]
        rows += [[f"C{tag}m{k}", upper, lower, _SECTION_C * _COUPLING]]
    return rows


def _hybrid(tag, corners):
    """A lumped branch-line hybrid at the pump's frequency. The corners go round its square."""
    omega, rows = 2 * np.pi * PUMP_FREQUENCY, []
    for k, (a, b) in enumerate(pairwise([*corners, corners[0]])):
        rows += [[f"L{tag}{k}", a, b, (50 if k % 2 else 50 / np.sqrt(2)) / omega]]
        rows += [[f"C{tag}{k}", a, "0", (1 + np.sqrt(2)) / (50 * omega)]]
    return rows


def _pumped(rows, ports, current, port):
    for number, node in enumerate(ports, 1):
        rows += [[f"P{number}", node, "0", number], [f"Rport{number}", node, "0", 50.0]]
    return tw.Circuit.from_rows(rows), tw.Pump(frequency=PUMP_FREQUENCY, current=current, port=port)


def bare(cells):
    return _pumped(_line("n", "in", "out", cells), ["in", "out"], LINE_CURRENT, 1)


def coupled(cells):
    """A line between two directional couplers, whose other arms are joined by a pump rail."""
    sections = cells * 3 // 20
    rows = _line("n", "a", "b", cells) + _strip("r", _path("ra", "r", cells // 2, "rb"), _SECTION_C)
    rows += _coupler("x", ("in", "a"), ("dump", "ra"), sections)
    rows += _coupler("y", ("b", "out"), ("rb", "pump"), sections)
    return _pumped(rows, ["in", "out", "dump", "pump"], 6e-6, 4)


def balanced(cells):
    """Two lines between quadrature hybrids."""
    rows = _line("u", "a1", "b1", cells) + _line("v", "a2", "b2", cells)
    rows += _hybrid("x", ["in", "a1", "a2", "dump"]) + _hybrid("y", ["b1", "idle", "out", "b2"])
    return _pumped(rows, ["in", "out", "dump", "idle"], np.sqrt(2) * LINE_CURRENT, 1)
