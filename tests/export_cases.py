"""Small designs that between them hold every element and drive that an export must carry."""

import numpy as np

import pytwpa as tw
from pytwpa import elements as el

SIGNAL = {"start": 4e9, "stop": 8e9, "points": 3}
PORTS = [["P1", "in", "0", 1], ["R1", "in", "0", 50], ["P2", "out", "0", 2], ["R2", "out", "0", 50]]
# Each is a number, a keyword or ground to one of the programs, or differs from another by case.
AWKWARD_NODES = [
    *("vgnd", "GND", "Gnd_2", "g_nd", "pwl", "Pulse_in", "sin", "ac", "dc", "time", "temper"),
    *("all", "or", "00", "01", "1", "1k", "1e3", "-1", "+in", "a.b", "a_b", "A_B", "µ", "RP1"),
    "law_1",
]


def design(rows, **tables):
    return tw.Design({"netlist": rows, "convention": "spice", "signal": SIGNAL} | tables)


def line(element, cells=2, **tables):
    return tw.Design({"line": {"cells": cells}, "element": element, "signal": SIGNAL} | tables)


def rows_of(*series):
    cells = [tw.Cell(part, el.capacitor(8e-14)) for part in series]
    return tw.ladder(cells).to_rows()


def awkward_rows():
    """A ladder whose nodes have the awkward names."""
    rows = [list(row) for row in PORTS]
    for k, (a, b) in enumerate(zip(["in", *AWKWARD_NODES], [*AWKWARD_NODES, "out"], strict=True)):
        rows += [[f"Lj_gnd{k}", a, b, 5e-11 + k * 1e-12], [f"Cgnd{k}", b, "0", 3e-14]]
    return rows


def coil_rows(k=0.5):
    """An rf-SQUID that takes flux from a coil at port 2. One coil's row runs up from ground."""
    return [
        *PORTS,
        ["C1", "in", "0", 2e-13],
        ["Lj1", "in", "0", 1e-9],
        ["Lloop", "in", "b", 1e-10],
        ["L2", "b", "0", 5e-10],
        ["C2", "b", "0", 1e-13],
        ["Lcoil", "0", "out", 4e-10],
        ["K1", "Lloop", "Lcoil", k],
    ]


def transformer_rows():
    """Port 2 floats on windings side by side, and port 1 is written from ground upwards."""
    return [
        *(["P1", "0", "in", 1], ["R1", "in", "0", 50], ["P2", "p", "q", 2], ["R2", "p", "q", 50]),
        *(["L1", "in", "0", 2e-9], ["L2", "p", "q", 3e-9], ["L3", "q", "p", 4e-9]),
        *(["L4", "p", "q", 9e-9], ["K1", "L1", "L2", 0.4], ["K2", "L2", "L1", 0.2]),
        *(["K3", "L1", "L3", -0.3], ["C0", "p", "q", 0.0], ["Lj1", "p", "q", 5e-9]),
        ["C1", "p", "q", 5e-14],
    ]


def cable_rows():
    return [
        *PORTS,
        ["TL1", "in", "a", "line 40, 2.37e-11"],
        ["Lj1", "a", "b", 3e-10],
        ["TL2", "b", "out", "line 65, 3.11e-11"],
    ]


def josephson_designs():
    """What both JoSIM and ngspice can hold, by name."""
    plasma = {"critical_current": 2e-6, "plasma_frequency": 40e9}
    shunt = el.capacitor(5e-14)
    harmonics = [el.junction(2e-6, harmonics=terms) | shunt for terms in ([1, -0.1], [0.8])]
    return {
        "junctions": line({"kind": "junction", **plasma}),
        "biased junctions": line({"kind": "junction", **plasma}, bias={"current": 3.6e-6}),
        "chains": line({"kind": "junction", "count": 3, **plasma}, bias={"current": -2e-6}),
        "rf-SQUIDs": line({"kind": "rf_squid", "beta": 0.7, "flux": 0.4, **plasma}),
        "dc-SQUIDs": line({"kind": "dc_squid", "flux": 0.35, "asymmetry": 0.1, **plasma}),
        "SNAILs": line({"kind": "snail", "ratio": 0.2, **plasma}, bias={"current": 2e-7}),
        "harmonics": design(rows_of(*harmonics), bias={"current": 1.5e-6}),
        "flux coil": design(coil_rows(), bias={"current": 5e-6, "port": 2}),
        "transformer": design(transformer_rows()),
        "cables": design(cable_rows(), bias={"current": 1e-6}),
        "names": design(awkward_rows()),
    }


def first_column(source, frequencies):
    """Return pytwpa's S11 and S21, [port, frequency]."""
    result = tw.simulate(source.circuit(), source.drives(), frequencies)
    return np.array([result.s(1, 1), result.s(2, 1)])
