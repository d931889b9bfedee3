"""Rows of chips in which nonlinear ladders sit among couplers, rails, hybrids and flux lines."""

from itertools import pairwise

import numpy as np
from circuits import with_ports

from pytwpa.base.constants import PHI0


def nodes(first, tag, count, last):
    return [first, *(f"{tag}_{k}" for k in range(1, count)), last]


def capacitor(value, loss):
    """`loss` is a loss tangent, or the words that follow a capacitance in a `tls` row."""
    if isinstance(loss, str):
        return f"tls {value}, {loss}"
    return f"{value}/(1+{loss}im)" if loss else value


def ladder(tag, first, last, cells, loss=0.0, resonators=False):
    """Junctions of about 2 uA on a 50 ohm line. No two cells are alike."""
    spread = np.random.default_rng(list(tag.encode())).uniform(0.98, 1.02, cells).tolist()
    rows = []
    for k, (a, b) in enumerate(pairwise(nodes(first, tag, cells, last))):
        rows += [[f"Lj{tag}{k}", a, b, 1.6e-10 * spread[k]], [f"Cj{tag}{k}", a, b, 2e-13]]
        rows += [[f"Cg{tag}{k}", b, "0", capacitor(6.4e-14, loss)]]
        if resonators and k % 3 == 1:
            tank = f"{tag}_tank{k}"
            rows += [[f"Cc{tag}{k}", b, tank, 1e-14], [f"Cr{tag}{k}", tank, "0", 3e-12]]
            rows += [[f"Lr{tag}{k}", tank, "0", 1.3e-10]]
    return rows


def rail(tag, first, last, cells, loss=0.0, inductance=2e-11, impedance=50.0):
    rows = []
    for k, (a, b) in enumerate(pairwise(nodes(first, tag, cells, last))):
        rows += [[f"L{tag}{k}", a, b, inductance]]
        rows += [[f"C{tag}{k}", b, "0", capacitor(inductance / impedance**2, loss)]]
    return rows


def coupler(tag, upper, lower, cells, loss=0.0, k=0.4):
    """Two coupled lines, between the pairs of nodes `upper` and `lower`."""
    inductance, rows, inner = 1e-9 / cells, [], []
    for side, (first, last) in zip("ul", (upper, lower), strict=True):
        rows += rail(tag + side, first, last, cells, loss, inductance, 50 / np.sqrt(1 - k))
        inner.append(nodes(first, tag + side, cells, last)[1:])
    for cell, (a, b) in enumerate(zip(*inner, strict=True)):
        rows += [[f"K{tag}{cell}", f"L{tag}u{cell}", f"L{tag}l{cell}", k]]
        rows += [[f"C{tag}m{cell}", a, b, k * inductance / 2500]]
    return rows


def block(name, terminals, s):
    """An N-port with the same S at every frequency."""
    s = np.array([s, s], dtype=complex)
    table = {"frequency": [1e9, 2e10], "real": s.real.tolist(), "imag": s.imag.tolist()}
    return [[name, terminals, ["0"] * len(terminals), table | {"impedance": 50, "extend": "hold"}]]


def between_couplers(line, cells=20, loss=0.0):
    """A line from node a to node b, between couplers whose other arms are joined by a rail."""
    rows = coupler("x", ("in", "a"), ("dump", "ra"), cells, loss)
    rows += coupler("y", ("b", "out"), ("rb", "pump"), cells, loss)
    rows += rail("r", "ra", "rb", 3 * cells, loss)
    return with_ports(rows + line, "in", "out", "dump", "pump")


def branch_line(tag, corners):
    """A lumped quadrature hybrid for 7 GHz, with its corners in order round the square."""
    omega, rows = 2 * np.pi * 7e9, []
    for k, (a, b) in enumerate(pairwise([*corners, corners[0]])):
        rows += [[f"L{tag}{k}", a, b, (50 if k % 2 else 50 / np.sqrt(2)) / omega]]
        rows += [[f"C{tag}{k}", a, "0", (1 + np.sqrt(2)) / (50 * omega)]]
    return rows


def balanced(cells, loss=0.0, measured=False):
    """Two lines between hybrids, which are lumped, or lossy N-ports."""
    rows = ladder("u", "a1", "b1", cells, loss) + ladder("v", "a2", "b2", cells, loss)
    through = 0.95 * np.array([[0, 1, 1j, 0], [1, 0, 0, 1j], [1j, 0, 0, 1], [0, 1j, 1, 0]]) / 2**0.5
    for tag, corners in ("x", ["in", "a1", "a2", "dump"]), ("y", ["b1", "idle", "out", "b2"]):
        rows += block(f"SP{tag}", corners, through) if measured else branch_line(tag, corners)
    return with_ports(rows, "in", "out", "dump", "idle")


def flux_pumped(cells, k=0.999, flux=0.3):
    """rf-SQUIDs from a to b, beside a flux line that port 5 feeds. Returns the bias too."""
    pickup, coil, rows = 2e-11, 1.9e-10, [["P5", "feed", "0", 5], ["Rfeed", "feed", "0", 50.0]]
    rows += rail("feed", "feed", "d0", 40) + [["Lend", f"d{cells}", "0", 2e-9]]
    for i, (a, b) in enumerate(pairwise(nodes("a", "s", cells, "b"))):
        rows += [[f"Ljs{i}", a, b, 3e-10], [f"Lg{i}", a, f"m{i}", 8e-11]]
        rows += [[f"Lp{i}", f"m{i}", b, pickup], [f"Cs{i}", b, "0", 3e-14]]
        rows += [[f"Lc{i}", f"d{i}", f"d{i + 1}", coil], [f"Ks{i}", f"Lp{i}", f"Lc{i}", k]]
    return rows, flux * 2 * np.pi * PHI0 / (k * np.sqrt(pickup * coil))


def mesh(side):
    """A square of inductors and capacitors, too wide for the blocks. One corner is c0_0."""
    rows = []
    for i, j in np.ndindex(side, side):
        rows += [[f"Cmesh{i}_{j}", f"c{i}_{j}", "0", 1e-16]]
        for tag, (p, q) in ("h", (i + 1, j)), ("v", (i, j + 1)):
            if max(p, q) < side:
                rows += [[f"L{tag}{i}_{j}", f"c{i}_{j}", f"c{p}_{q}", 3e-11]]
    return rows
