"""Flux through mutual inductors, against closed forms and a solver with 60 digits."""

import mpmath
import numpy as np
import pytest
from circuits import PHI0, with_ports
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import pytwpa as tw

QUANTUM = 2 * np.pi * PHI0


def circuit_of(rows):
    return tw.Circuit.from_rows(rows, convention="spice")


def rf_squid_phase(beta, applied):
    return brentq(lambda x: x + beta * np.sin(x) - applied, -50, 50, xtol=1e-14)


class ExactSolver:
    """Dense modified nodal analysis in 60 digits. It shares no code with the package."""

    def __init__(self, rows):
        self.rows = {name: row for name, *row in rows}
        ends = {node for name, a, b, _ in rows if name[0] != "K" for node in (a, b)} - {"0"}
        coils = [name for name in self.rows if name[0] == "L" and name[1] != "j"]
        self.index = {name: k for k, name in enumerate([*sorted(ends), *coils])}
        self.coils, self.size = coils, len(self.index)
        self.junctions = [name for name in self.rows if name.startswith("Lj")]

    def vector(self, name):
        vector = mpmath.zeros(self.size, 1)
        for node, sign in zip(self.rows[name][:2], (1, -1), strict=True):
            if node != "0":
                vector[self.index[node]] = sign
        return vector

    def matrix(self, weights):
        """`weights` holds current over phase, for each element that is not a coil."""
        matrix = mpmath.zeros(self.size)
        for name, weight in weights.items():
            matrix += weight * self.vector(name) * self.vector(name).T
        for name in self.coils:
            k = self.index[name]
            matrix[:, k] += self.vector(name)
            matrix[k, :] += self.vector(name).T
            matrix[k, k] = -self.rows[name][2]
        for a, b, k in (row for name, row in self.rows.items() if name[0] == "K"):
            mutual = k * mpmath.sqrt(mpmath.mpf(self.rows[a][2]) * self.rows[b][2])
            matrix[self.index[a], self.index[b]] = matrix[self.index[b], self.index[a]] = -mutual
        return matrix

    def bias(self, currents):
        """Return the junctions' phases. Each biased port must have a superconducting return."""
        source = sum((self.vector(f"P{n}") * i / PHI0 for n, i in currents.items()), 0)
        linear = self.matrix({}) + mpmath.eye(self.size) * mpmath.mpf("1e-35")
        x = mpmath.zeros(self.size, 1)
        for share in [0.25, 0.5, 0.75, *[1] * 5]:
            residual, jacobian = linear * x - share * source, linear.copy()
            for name in self.junctions:
                v, inductance = self.vector(name), self.rows[name][2]
                residual += v * mpmath.sin((v.T * x)[0]) / inductance
                jacobian += v * v.T * mpmath.cos((v.T * x)[0]) / inductance
            x -= mpmath.lu_solve(jacobian, residual)
        return {name: (self.vector(name).T * x)[0] for name in self.junctions}

    def s21(self, frequency, phases):
        omega = 2 * mpmath.pi * frequency
        weights = {name: mpmath.cos(phase) / self.rows[name][2] for name, phase in phases.items()}
        for name, (_, _, value) in self.rows.items():
            if name[0] in "RC":
                weights[name] = 1j * omega / value if name[0] == "R" else -(omega**2) * value
        flux = mpmath.lu_solve(self.matrix(weights), self.vector("P1"))
        return complex(2j * omega / 50 * (self.vector("P2").T * flux)[0])


def random_biased_rows(seed):
    """SQUIDs and SNAILs beside a flux line, with coils from femtohenries to henries."""
    random, rows = np.random.default_rng(seed), []

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def add(prefix, a, b, value):
        rows.append([f"{prefix}_{len(rows)}", *random.permutation([a, b]).tolist(), value])
        return rows[-1][0]

    bias = between(1e-6, 1e-3)
    for k in range(2):
        a, b = f"n{k}", f"n{k + 1}"
        pickup, coupling = (
            between(1e-15, 2e-11),
            float(random.choice([0.2, 0.999, 1 - 1e-9, 1, -1])),
        )
        shape = random.integers(3)
        add("Lj", a, b, between(3e-10, 4e-10) * (3 if shape == 2 else 1))
        own = add("L", a, f"m{k}", pickup)
        if shape == 2:
            add("Lj", f"m{k}", f"x{k}", 1e-10)
        add("Lj" if shape else "L", f"{'x' if shape == 2 else 'm'}{k}", b, between(1e-10, 2e-10))
        mutual = random.uniform(0.05, 0.35) * QUANTUM / bias
        add("K", own, add("L", f"f{k}", f"f{k + 1}", mutual**2 / pickup / coupling**2), coupling)
        add("C", b, "0", between(2e-14, 8e-14))
    add("L", "f2", "0", between(1e-12, 1))
    biases = {3: bias}
    if random.random() < 0.7:  # a current through the line, which returns by one choke or two
        add("L", "n2", "0", between(1e-6, 1))
        if random.random() < 0.5:
            add("L", "n0", "0", between(1e-6, 1))
        biases[1] = 2e-7
    return with_ports(rows, "n0", "n2", "f0"), biases


@pytest.mark.parametrize("seed", range(12))
def test_random_biased_circuits_agree_with_a_solver_of_60_digits(seed):
    rows, biases = random_biased_rows(seed)
    with mpmath.workdps(60):
        exact = ExactSolver(rows)
        phases = exact.bias(biases)
        s21 = exact.s21(6e9, phases)
    drives = [tw.Bias(current=current, port=port) for port, current in biases.items()]
    point = tw.solve_pump(circuit_of(rows), drives)
    for name, phase in phases.items():
        assert point.element_phase(name, 0) == pytest.approx(float(phase), abs=1e-9)
    assert tw.scatter(point, [6e9]).s(2, 1)[0] == pytest.approx(s21, abs=1e-8)
    # A faint pump must find the same state, with the dc mode among its unknowns.
    faint = [*drives, tw.Pump(frequency=11e9, current=1e-11)]
    pumped = tw.simulate(circuit_of(rows), faint, [6e9], harmonics=2, sidebands=2)
    assert pumped.s(2, 1)[0] == pytest.approx(s21, abs=1e-7)


@pytest.mark.parametrize("choke", [1e-9, 1e-2, 1.0, 1e3])
def test_a_choke_of_any_size_returns_the_bias(choke):
    rows = [["Lj1", "a", "b", 209.6e-12], ["Lg", "a", "b", 84e-12], ["Lc", "b", "0", choke]]
    point = tw.solve_pump(circuit_of(with_ports(rows, "a", "b")), tw.Bias(current=9.8e-6))
    expected = rf_squid_phase(84 / 209.6, 84e-12 * 9.8e-6 / PHI0)
    assert point.element_phase("Lj1", 0) == pytest.approx(expected, abs=1e-12)


def test_a_pump_rectifies_alike_between_large_chokes_and_none():
    def gain(chokes):
        rows = [[f"Lc{node}", node, "0", 1.0] for node in chokes]
        for k in range(20):
            a, b = f"n{k}", f"n{k + 1}"
            rows += [[f"NL{k}", a, f"m{k}", "poly 1e-10, 0.4"], [f"L{k}", f"m{k}", b, 1e-15]]
            rows += [[f"C{k}", b, "0", 4e-14]]
        pump = tw.Pump(frequency=12e9, current=1e-6)
        circuit = circuit_of(with_ports(rows, "n0", "n20"))
        return tw.simulate(circuit, pump, [5e9], harmonics=4, sidebands=3).s(2, 1)

    assert gain(["n0", "n20"]) == pytest.approx(gain([]), abs=1e-7)


@pytest.mark.parametrize(("cells", "k", "shared"), [(10, 0.999, 0), (1500, 1, 0), (60, 0.1, 1)])
def test_a_line_of_squids_takes_its_flux_from_a_line_or_from_one_coil(cells, k, shared):
    rows = [["Lend", f"d{1 if shared else cells}", "0", 20e-9]]
    for i in range(cells):
        a, m, b = f"n{i}", f"m{i}", f"n{i + 1}"
        rows += [[f"Lj{i}", a, b, 209.6e-12], [f"Lg{i}", a, m, 84e-12], [f"Lp{i}", m, b, 70e-15]]
        rows += [[f"C{i}", b, "0", 40e-15], [f"K{i}", f"Lp{i}", f"Lc{0 if shared else i}", k]]
        rows += [[f"Lc{i}", f"d{i}", f"d{i + 1}", 190e-12]] * (not shared or not i)
    bias = tw.Bias(current=0.35 * QUANTUM / (k * np.sqrt(70e-15 * 190e-12)), port=3)
    point = tw.solve_pump(circuit_of(with_ports(rows, "n0", f"n{cells}", "d0")), bias)
    expected = rf_squid_phase(84.07 / 209.6, 0.7 * np.pi)
    for i in (0, cells // 2, cells - 1):
        assert point.element_phase(f"Lj{i}", 0) == pytest.approx(expected, abs=1e-10)
    assert tw.scatter(point, [5e9]).commutation_error.max() < 1e-9


def dc_squid(loop, flux):
    rows = [["Lj1", "a", "0", 1e-9], ["Lloop", "a", "b", loop], ["Lj2", "b", "0", 1e-9]]
    rows += [["Lcoil", "f", "0", 2e-10], ["K1", "Lloop", "Lcoil", 0.5]]
    bias = tw.Bias(current=flux * QUANTUM / (0.5 * np.sqrt(loop * 2e-10)), port=2)
    return tw.solve_pump(circuit_of(with_ports(rows, "a", "f")), bias)


@pytest.mark.parametrize("flux", [0.3, 0.765, 1.2, -2.4, 3.6])
def test_a_dc_squid_is_periodic_in_its_flux(flux):
    expected = rf_squid_phase(0.01, np.pi * (flux - round(flux)))
    point = dc_squid(20e-12, flux)
    for name in ("Lj1", "Lj2"):
        assert np.cos(point.element_phase(name, 0)) == pytest.approx(np.cos(expected), abs=1e-9)


def test_a_dc_squid_that_has_jumped_and_has_another_state_says_so():
    with pytest.warns(tw.TwpaWarning, match="hysteretic: it jumps"):
        dc_squid(0.8e-9, 1.45)


def test_a_perfect_transformer_has_its_closed_form(every_solver):
    rows = [["L1", "a", "0", 4e-9], ["L2", "b", "0", 1e-9], ["K1", "L1", "L2", 1]]
    admittance = 1 / 200 + 1 / (2j * np.pi * 5e9 * 4e-9)
    voltage = 2 / (1 + 50 * admittance)
    s21 = tw.simulate(circuit_of(with_ports(rows, "a", "b")), [], [5e9]).s(2, 1)[0]
    assert s21 == pytest.approx(voltage / 2, abs=1e-12)


@pytest.mark.parametrize("k", [0.6, 1 - 1e-7])
def test_gradients_by_coils_and_couplings_match_differences(k):
    values = {"Lp": 2e-12, "Lc": 3e-10, "K1": k, "Lg": 8e-11}

    def point_at(v):
        rows = [["Lj1", "a", "b", 2e-10], ["Lg", "a", "m", v["Lg"]], ["Lp", "m", "b", v["Lp"]]]
        rows += [["Lc", "f", "0", v["Lc"]], ["K1", "Lp", "Lc", v["K1"]], ["C1", "b", "0", 2e-13]]
        drives = [tw.Bias(current=2e-5, port=3), tw.Pump(frequency=12e9, current=2e-6, port=3)]
        return tw.solve_pump(circuit_of(with_ports(rows, "a", "b", "f")), drives, harmonics=3)

    found = tw.gradient(point_at(values), [5e9], sidebands=2).elements
    for name, value in values.items():
        gains = [
            tw.scatter(point_at(values | {name: value * f}), [5e9], sidebands=2).gain_db()[0]
            for f in (1, 1 - 1e-4, 1 - 2e-4)
        ]
        rate = (3 * gains[0] - 4 * gains[1] + gains[2]) / (2e-4 * value)
        assert found[name][0] == pytest.approx(rate, rel=1e-5)


@given(st.integers(0, 10**6))
def test_a_singular_circuit_gives_an_answer_or_a_clear_error(seed):
    random, rows = np.random.default_rng(seed), []
    values = {"L": [1e-18, 1e-15, 1e-10, 1.0], "Lj": [1e-10, 1e-3], "C": [0.0, 1e-13, 1.0]}
    values |= {"R": [1e-12, 50.0, 1e18], "Idc": [1e-7]}
    for k in range(9):
        prefix = random.choice(["L", "L", "L", "Lj", "Lj", "C", "R", "Idc"])
        ends = random.choice(["0", "a", "b", "c", "d"], 2, replace=False).tolist()
        rows.append([f"{prefix}_{k}", *ends, float(random.choice(values[prefix]))])
    coils = [row[0] for row in rows if row[0].startswith("L_")]
    for a, b in zip(coils[::2], coils[1::2], strict=False):
        rows.append([f"K{a}", a, b, float(random.choice([1, -1, 0.5, 0]))])
    drives = [tw.Bias(current=1e-7), tw.Pump(frequency=9e9, current=1e-8)][random.integers(2) :]
    from pytwpa.base.errors import collected_warnings

    with collected_warnings() as notes:
        try:
            point = tw.solve_pump(circuit_of(with_ports(rows, "a", "b")), drives, harmonics=2)
            result = tw.gradient(point, [0.0, 5e9], sidebands=1).result
        except tw.TwpaError as error:
            assert len(str(error)) > 40
            return
    assert np.isfinite(result.s()).all() or any("NaN" in note for note in notes)
