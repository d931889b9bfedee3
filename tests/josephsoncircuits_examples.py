"""The amplifiers in the README of Kevin O'Brien's JosephsonCircuits.jl, built from their values.

Each function returns (rows, drives, signal frequencies). Nodes are numbered in that README's
order, since its rule for a coil's direction depends on it.
"""

import math

import numpy as np
from circuits import JPA, PHI0

import pytwpa as tw


class Rows(list):
    def add(self, prefix, a, b, value):
        self.append([f"{prefix}_{len(self)}", str(a), str(b), value])
        return self[-1][0]

    def port(self, number, node, impedance=50.0):
        self.add("P", node, 0, number)
        self.add("R", node, 0, impedance)

    def junction(self, a, b, inductance, capacitance):
        self.add("Lj", a, b, inductance)
        self.add("C", a, b, capacitance)


def jpa():
    return JPA, [tw.Pump(frequency=4.75001e9, current=5.65e-9)], np.linspace(4.5e9, 5e9, 501)


def double_pumped_jpa():
    pumps = [tw.Pump(frequency=f, current=1.7 * 5.65e-9) for f in (4.65001e9, 4.85001e9)]
    return JPA, pumps, np.linspace(4.5e9, 5e9, 501)


def _flux_pumped(coupling, inductance, capacitance, small, large, count):
    """A resonator that ends in a loop: one junction, an inductor, and `count` junctions."""
    rows = Rows()
    rows.port(1, 1)
    rows.add("C", 1, 2, coupling)
    rows.add("L", 2, 3, inductance)
    rows.add("C", 2, 0, capacitance)
    rows.junction(3, 0, *small)
    pickup = rows.add("L", 3, 4, 34e-12)
    for node in range(4, 4 + count):
        rows.junction(node, node + 1 if node < 3 + count else 0, *large)
    rows.add("K", pickup, rows.add("L", 4 + count, 0, 0.74e-12), 0.999)
    rows.port(2, 4 + count, 1000.0)
    return rows


def _flux_drives(bias, frequency, current, port=2):
    return [
        tw.Bias(current=bias, port=port),
        tw.Pump(frequency=frequency, current=current, port=port),
    ]


def flux_pumped_jpa():
    junction = 219.63e-12, 10e-15
    rows = _flux_pumped(16e-15, 0.4264e-9, 0.4e-12, junction, junction, 1)
    return rows, _flux_drives(140.3e-6, 19.5e9, 0.7e-6), np.linspace(9.7e9, 9.8e9, 1001)


def snail_amplifier():
    small = 60e-12 / 0.29, 10e-15 / 0.29
    rows = _flux_pumped(48e-15, 0.533e-9, 0.5e-12, small, (60e-12, 10e-15), 3)
    return rows, _flux_drives(159e-6, 16e9, 4.4e-6), np.linspace(7.8e9, 8.2e9, 401)


def _resonant_line(nodes, pitch, junction, ground, resonator, weight=lambda place: 1, tangent=0):
    rows, node = Rows(), 1
    coupling, capacitance, inductance = resonator

    def capacitor(a, b, value):
        rows.add("C", a, b, f"{value!r}/(1+{tangent}im)")

    rows.port(1, 1)
    for i in range(1, nodes):
        has_resonator = i > 1 and i % pitch == pitch // 2
        share = weight(i - 0.5)
        capacitor(node, 0, share * (ground / 2 if i == 1 else ground - has_resonator * coupling))
        if has_resonator:
            capacitor(node, node + 1, share * coupling)
            capacitor(node + 1, 0, capacitance)
            rows.add("L", node + 1, 0, inductance)
        after = node + 1 + has_resonator
        rows.junction(node, after, junction[0] * weight(i), junction[1] / weight(i))
        node = after
    capacitor(node, 0, ground / 2 * weight(nodes - 0.5))
    rows.port(2, node)
    return rows


def jtwpa():
    rows = _resonant_line(2048, 4, (PHI0 / 3.4e-6, 55e-15), 45e-15, (30e-15, 2.8153e-12, 1.7e-10))
    return rows, [tw.Pump(frequency=7.12e9, current=1.85e-6)], np.linspace(1e9, 14e9, 131)


def floquet_jtwpa(tangent=0.0):
    def weight(place):
        return math.exp(-(((place - 1000) / 745) ** 2))

    junction, resonator = (PHI0 / 1.75e-6, 40e-15), (40e-15, 1.533e-12, 2.47e-10)
    rows = _resonant_line(2000, 8, junction, 76.6e-15, resonator, weight, tangent)
    pump = tw.Pump(frequency=7.9e9, current=1.1e-6 * (1 + 125 * tangent))
    return rows, [pump], np.linspace(1e9, 14e9, 131)


def flux_driven_jtwpa(cells=500):
    omega, rows = 2 * math.pi * 46e9, Rows()
    inductance, capacitance = 50 / omega, 1 / (50 * omega)
    junction, mutual = (inductance, PHI0 / inductance / 3e6 * 0.05), 0.02 * inductance
    for node in range(1, 3 * cells + 2, 3):
        share = 0.5 if node in (1, 3 * cells + 1) else 1
        rows.add("C", node, 0, share * capacitance)
        rows.add("C", node + 1, 0, share * 1.1 * capacitance)
        if node < 3 * cells:
            rows.junction(node, node + 3, *junction)
            rows.junction(node + 2, node + 3, *junction)
            pickup = rows.add("L", node, node + 2, mutual**2 / inductance)
            rows.add("K", pickup, rows.add("L", node + 1, node + 4, 1.1 * inductance), 0.999)
    for number, at in enumerate((1, node, 2, node + 1), 1):
        rows.port(number, at)
    rows.add("L", node + 1, 0, 20e-9)
    bias = 2 * math.pi * PHI0 / 3 / mutual
    return rows, _flux_drives(bias, 20e9, 0.06 * bias, 3), np.linspace(5e9, 25e9, 500)


def impedance_engineered_jpa():
    """Four "snakes" of rf-SQUIDs form one SQUID, behind a matching network."""
    rows, last = Rows(), 1

    def fresh():
        nonlocal last
        return (last := last + 1)

    def snake(upper):
        lower = fresh()
        rows.add("L", upper, lower, 2.6e-12)
        for stage in range(10):
            rails = (upper, upper := fresh()), (lower, lower := fresh())
            rows.add("Lj", *rails[stage % 2], PHI0 / 16e-6)
            rows.add("L", *rails[1 - stage % 2], 8e-12)
            rows.add("L", upper, lower, 2.6e-12)
        return lower

    pickups = []
    for _ in range(2):
        rows.add("L", snake(1), fresh(), 5e-12)
        pickups.append(rows.add("L", snake(last), 0, 60e-12))
    rows.port(2, fresh())
    coils = rows.add("L", last, fresh(), 60e-12), rows.add("L", last, 0, 60e-12)
    for pair in zip(pickups, coils, strict=True):
        rows.add("K", *pair, 25 / 60)
    rows.add("C", 1, 0, 6.607e-12)
    rows.add("C", 1, fresh(), 0.743e-12)
    rows.add("C", last, 0, 0.654e-12)
    rows.add("L", last, 0, 0.65e-9)
    rows.add("C", last, fresh(), 0.265e-12)
    delay = 32.6 / 360 / 4.9e9 / 9  # of each of a line's nine cells
    for cell in range(10):
        rows.add("L", last, fresh(), 50 * delay * (0.5 if cell in (0, 9) else 1))
        if cell < 9:
            rows.add("C", last, 0, delay / 50)
    rows.add("L", last, 0, 1.32e-9)
    rows.port(1, last)
    return rows, _flux_drives(0.686e-3, 9.8001e9, 0.247e-3), np.linspace(4e9, 5.8e9, 181)
