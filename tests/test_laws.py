"""The nonlinear laws: each agrees with its kernel, and a new one needs only its class."""

import copy

import numpy as np
import pytest

import pytwpa as tw
from pytwpa.base.constants import PHI0
from pytwpa.base.errors import InputError
from pytwpa.circuit import kinds
from pytwpa.circuit.circuit import elements_of
from pytwpa.circuit.kinds import LAWS, Kind, register
from pytwpa.circuit.laws.law import Kernel, Law
from pytwpa.design.components import component_table
from pytwpa.design.schema import Fabrication
from pytwpa.solver.model.laws import laws_at, laws_in_time
from pytwpa.solver.model.network import network_of


class Duffing(Law):
    """I = (φ0/L)·(φ + a·φ² − b·φ³), which the polynomial kernel can evaluate."""

    name, word, form = "duffing", "duffing", "duffing L, a, b"
    value_counts = (3, 3)
    kernel = Kernel.POLYNOMIAL
    asymmetric_columns = slice(1, 2)

    def check(self, values):
        if values[2] <= 0:
            raise InputError("its b must be positive.")

    def current_series(self, values, phase, order):
        inductance, a, b = values
        shifted = np.polynomial.Polynomial([0, 1, a, -b])(np.polynomial.Polynomial([phase, 1]))
        return np.pad(shifted.coef, (0, order))[: order + 1] / inductance

    def parameters(self, values, counts):
        return np.column_stack([np.ones(len(values)), values[:, 1], -values[:, 2]]) / values[:, :1]

    def scale(self, parameters):
        return np.sqrt(-3 * parameters[:, 2] / parameters[:, 0])

    def value_sizes(self, values, reach):
        return np.where(np.arange(values.shape[1]) == 1, 1.0, values)

    def peak_share(self, parameters, phase):
        return phase * self.scale(parameters)[:, None]

    def overdrive(self, values, parameters, extremes):
        share = self.peak_share(parameters, abs(extremes)).max(axis=1)
        return (int(share.argmax()), "{where} is too soft.") if share.max() > 0.5 else None

    def detail(self, values):
        return f"a = {values[1]:g}, b = {values[2]:g}"

    def spice_current(self, values, phase):
        inductance, a, b = values
        return f"{PHI0 / inductance!r}*{phase}*(1+{phase}*(({a!r})-{b!r}*{phase}))"


@pytest.fixture
def restored_register():
    tables = kinds.KINDS, kinds.JOSEPHSON, kinds.PREFIX, kinds.UNIT, kinds.LAWS, kinds.LAW_WORDS
    saved = [table.copy() for table in tables]
    yield
    for table, before in zip(tables, saved, strict=True):
        table.clear()
        (table.update if isinstance(table, dict) else table.extend)(before)


@pytest.fixture
def duffing(restored_register):
    return register(Duffing())


def line(*values, cells=None):
    values = values * (cells or 1)
    rows = [["P1", 1, 0, 1], ["R1", 1, 0, 50], ["P2", len(values) + 1, 0, 2]]
    rows.append(["R2", len(values) + 1, 0, 50])
    for k, value in enumerate(values, 1):
        prefix = "NL" if isinstance(value, str) else "Lj"
        rows += [[f"{prefix}{k}", k, k + 1, value], [f"C{k}", k + 1, 0, 80e-15]]
    return tw.Circuit.from_rows(rows, convention="spice")


def duffing_line(inductance=2e-10, a=0.1, b=0.15):
    return line(f"duffing {inductance!r}, {a!r}, {b!r}", cells=12)


PUMP, SIGNAL, ORDERS = (
    tw.Pump(frequency=7e9, current=4e-7),
    [4.1e9, 5.3e9],
    {"harmonics": 4, "sidebands": 3},
)


def gain(circuit):
    return tw.simulate(circuit, PUMP, SIGNAL, **ORDERS).gain_db()


def test_a_new_law_goes_through_rows(duffing):
    circuit = line("Duffing 200 pH, 0.1, 0.15")
    assert ["NL1", "1", "2", "duffing 2e-10, 0.1, 0.15"] in circuit.to_rows()
    assert "1 duffing" in repr(circuit)
    turned = circuit.to_rows(convention="josephsoncircuits")
    assert ["NL1", "1", "2", "duffing 2e-10, -0.1, 0.15"] in turned
    with pytest.raises(InputError, match="write 'duffing L, a, b'"):
        line("duffing 200 pH")
    with pytest.raises(InputError, match="b must be positive"):
        line("duffing 200 pH, 0, -1")


def test_a_new_law_simulates_as_the_taylor_law_that_equals_it(duffing):
    # 1/L ∝ 1 + 0.2·φ − 0.45·φ², whose reciprocal is 1 − 0.2·φ + 0.49·φ² + …
    assert gain(duffing_line()) == pytest.approx(gain(line("poly 2e-10, -0.2, 0.49", cells=12)))
    assert not network_of(duffing_line()).odd_laws
    assert network_of(duffing_line(a=0.0)).odd_laws


def test_a_new_law_reports_its_own_overdrive(duffing):
    with pytest.warns(UserWarning, match=r"NL1 \(nonlinear cell 1 of 1.* is too soft"):
        tw.solve_pump(
            line("duffing 200 pH, 0, 0.15"), tw.Pump(frequency=7e9, current=1.3e-6), harmonics=9
        )


def test_a_new_law_has_gradients(duffing):
    point = tw.solve_pump(duffing_line(), PUMP, harmonics=4)
    found = tw.gradient(point, SIGNAL, sidebands=3).elements
    total = np.sum([found[f"NL{k}"] for k in range(1, 13)], axis=0)
    values = np.array([2e-10, 0.1, 0.15])
    for column, step in enumerate(1e-4 * np.diag(values)):
        above, below = (gain(duffing_line(*(values + s).tolist())).mean() for s in (step, -step))
        assert total[column] == pytest.approx((above - below) / (2 * step[column]), rel=1e-4)


def test_a_new_law_is_in_the_table_of_components(duffing):
    table = component_table(elements_of(duffing_line()), Fabrication())
    (row,) = (row for row in table if row.kind == "duffing")
    assert (row.value, row.unit, row.count, row.detail) == (2e-10, "H", 12, "a = 0.1, b = 0.15")


def test_a_new_law_is_exported_or_refused(duffing, tmp_path):
    circuit, path = duffing_line(), tmp_path / "line.cir"
    tw.export(circuit, path, format="ngspice")
    assert "*(1+v(ph)*((0.1)-0.15*v(ph)))" in path.read_text()
    with pytest.warns(UserWarning, match="sources are no part"):
        rows = tw.read_netlist(path).to_rows()
    laws = [row[3] for row in rows if row[0].startswith("NL")]
    assert laws == ["duffing 2e-10, 0.1, 0.15"] * 12
    for program in ("josim", "julia"):
        with pytest.raises(InputError, match="a duffing inductor"):
            tw.export(circuit, tmp_path / "refused", format=program)


def test_a_law_with_a_part_missing_is_an_error(restored_register):
    class Unfinished(Law):
        name = "unfinished"

    class Twin(Duffing):
        word = "poly"

    class Uncompiled(Duffing):
        kernel = 99

    with pytest.raises(TypeError, match="abstract"):
        register(Unfinished())
    Unfinished.__abstractmethods__ = frozenset()
    with pytest.raises(TypeError, match="must set word, form, value_counts, kernel"):
        register(Unfinished())
    with pytest.raises(TypeError, match="word of another kind"):
        register(Twin())
    with pytest.raises(ValueError, match="Register its law"):
        Kind(len(Kind))
    register(Uncompiled())
    with pytest.raises(ValueError, match="no nonlinear law with the code 99"):
        laws_at(network_of(duffing_line()), np.zeros(12))


def test_kinds_stay_themselves_when_copied():
    for kind in Kind:
        assert copy.deepcopy(kind) is Kind[kind.name] is kind


EVERY_LAW = 2e-10, "chain 1e-10, 3", "cpr 2e-10, 1, -0.1", "poly 2e-10, 0.1, 0.3, -0.02"
EVERY_LAW += "kinetic 1e-10, 2e-6", "kinetic 1e-10, 2e-6, 3e-6"


@pytest.mark.parametrize("shape", [(), (5,), (2, 19)])
def test_the_kernels_agree_with_each_laws_series_at_any_phases(shape):
    network = network_of(line(*EVERY_LAW))
    assert {law for law, _ in network.laws.groups} == set(LAWS.values())
    phase = np.random.default_rng(0).uniform(-2, 2, (len(EVERY_LAW), *shape))
    current, slope = laws_in_time(network, phase)
    for index in np.ndindex(phase.shape):
        values = network.elements.values_of(network.nonlinear[index[0]])
        series = network.laws.law_of(index[0]).current_series(values, phase[index], 1)
        assert (current[index], slope[index]) == pytest.approx(series, rel=1e-11)


def test_a_scaled_element_carries_less_current_at_every_phase():
    network = network_of(line(*EVERY_LAW))
    for element, row in enumerate(network.nonlinear):
        law, values = network.laws.law_of(element), network.elements.values_of(row)
        scaled = law.current_series(law.scaled_impedance(values, 2.5), 0.7, 3)
        assert 2.5 * scaled == pytest.approx(law.current_series(values, 0.7, 3))
