"""Circuits that several tests and the benchmarks share."""

import json
from pathlib import Path

import numpy as np
import pytest

import pytwpa as tw
from pytwpa import elements as el

PHI0 = 3.291059784754533e-16
ROOT = Path(__file__).parent.parent
PUBLISHED_CHIPS = [f"{name}-published" for name in ("legal", "malnou", "planat", "ptb")]
REFERENCE = ROOT.parent / "shared" / "reference"

# The small amplifier of JosephsonCircuits.jl's tests, by Kevin O'Brien.
JPA = [
    ["P1", "1", "0", 1],
    ["R1", "1", "0", 50],
    ["C1", "1", "2", 100e-15],
    ["Lj1", "2", "0", 1e-9],
    ["C2", "2", "0", 1e-12],
]
JPA_PUMP = tw.Pump(frequency=4.75001e9, current=5.65e-9)

SMALL_DESIGN = """\
# A short junction line
[line]
cells = 66
impedance = "50 ohm"   # stays as it is

[element]
kind = "junction"
critical_current = "1 uA"
plasma_frequency = "40 GHz"

[pump]
frequency = "7 GHz"
current = "0.5 uA"     # peak

[signal]
start = "5 GHz"
stop = "6.5 GHz"
points = 8

[solver]
harmonics = 5
sidebands = 4
"""


def small_design(changes=None):
    import tomllib

    return tw.Design(tomllib.loads(SMALL_DESIGN)).with_values(changes or {})


def reference(name):
    """Return a published amplifier's circuit, settings and results."""
    if not REFERENCE.is_dir():
        pytest.skip(f"the published amplifiers are not in {REFERENCE}")
    case = json.loads((REFERENCE / f"{name}.json").read_text())
    with np.load(REFERENCE / f"{name}.npz") as stored:
        return tw.Circuit.from_rows(case["rows"], case["parameters"]), case, dict(stored)


def junction_line(cells=40, loss_tangent=0.0, critical_current=1.5e-6):
    series = el.junction(critical_current) | el.capacitor(60e-15)
    shunt = el.capacitor(PHI0 / critical_current / 2500, loss_tangent=loss_tangent)
    return tw.ladder([tw.Cell(series, shunt)] * cells)


def with_ports(rows, *nodes):
    ports = [
        row
        for k, node in enumerate(nodes, 1)
        for row in ([f"P{k}", node, "0", k], [f"Rport{k}", node, "0", 50.0])
    ]
    return ports + rows


def random_rows(seed, *, odd=False, lossy=True, cells=7):
    """A ladder in which no two cells are alike, with side branches, couplings and extra ports."""
    random = np.random.default_rng(seed)
    rows, inductors = [], []

    def near(value):
        return float(value * random.uniform(0.6, 1.4))

    def add(prefix, a, b, value):
        rows.append(
            [f"{prefix}_{len(rows)}", *((a, b) if random.random() < 0.5 else (b, a)), value]
        )
        if prefix == "L":
            inductors.append(rows[-1][0])

    def capacitor(a, b, value):
        add(
            "C",
            a,
            b,
            f"{near(value)}/(1+{near(3e-3)}im)" if lossy and random.random() < 0.4 else near(value),
        )

    def nonlinear(a, b):
        law = random.integers(3)
        if law == 0:
            add("Lj", a, b, near(2e-10))
        elif law == 1:
            add("NL", a, b, f"kinetic {near(2e-10)}, {near(2e-6)}")
        else:
            add("NL", a, b, f"poly {near(2e-10)}, {0 if odd else near(0.2)}, {near(0.2)}")

    for k in range(cells):
        a, b, inner = f"n{k}", f"n{k + 1}", f"x{k}"
        shape = random.integers(7) if k else 0
        nonlinear(a, b if shape < 3 else inner)
        if shape in (1, 4):
            capacitor(a, b if shape < 3 else inner, 80e-15)
        if shape == 2:
            nonlinear(a, b)
        if shape in (3, 4, 5):
            add("L", inner, b, near(5e-11))
        if shape == 5:
            add("L", a, f"y{k}", near(3e-9))
            capacitor(f"y{k}", b, 60e-15)
        if shape == 6:
            capacitor(inner, b, 3e-12)
        capacitor(b, "0", 80e-15)
        side = random.integers(7)
        if side < 2:
            capacitor(b, f"r{k}", 15e-15)
            capacitor(f"r{k}", "0", 400e-15)
            add("L", f"r{k}", "0", near(4e-10)) if side else nonlinear(f"r{k}", "0")
        elif side == 2:
            add("L", b, "0", near(5e-9))
        elif side == 3 and lossy and k < cells - 1:
            add("R", b, "0", near(3e3))
        elif side == 4 and k:
            capacitor(f"n{k - 1}", b, 5e-15)
    if len(inductors) > 1 and random.random() < 0.5:
        first, second = random.choice(inductors, 2, replace=False).tolist()
        rows.append(["K1", first, second, float(random.uniform(-0.5, 0.5))])
    ports = [("n0", "0"), (f"n{cells}", "0"), ("n2", "n4")][: 2 + (random.random() < 0.4)]
    for number, (a, b) in enumerate(ports, 1):
        rows += [
            [f"P{number}", a, b, number],
            [f"Rport{number}", b, a, near(50 if number < 3 else 900)],
        ]
    return [rows[k] for k in random.permutation(len(rows))]
