import json

import numpy as np
import pytest
from circuits import JPA, junction_line, random_rows, with_ports
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.circuit.expression import Evaluator

SIGNAL = [4e9, 6e9]


@given(st.integers(0, 10**6))
def test_rows_survive_a_round_trip_through_json(seed):
    circuit = tw.Circuit.from_rows(random_rows(seed), convention="spice")
    again = tw.Circuit.from_rows(json.loads(json.dumps(circuit.to_rows())), convention="spice")
    assert (
        abs(
            tw.simulate(circuit, [], SIGNAL).dataset.s - tw.simulate(again, [], SIGNAL).dataset.s
        ).max()
        < 1e-12
    )


def test_a_resistor_beside_a_port_stays_a_loss_through_rows():
    circuit = tw.ladder([tw.Cell(el.inductor(1e-10), el.resistor(200))])
    again = tw.Circuit.from_rows(circuit.to_rows())
    assert again.ports == {1: 50, 2: 50}
    assert tw.simulate(again, [], SIGNAL).s() == pytest.approx(tw.simulate(circuit, [], SIGNAL).s())


def test_resistors_across_a_port_are_its_impedance_together():
    rows = [["P1", 1, 0, 1], ["R1", 1, 0, 100], ["R2", 0, 1, 100], ["C1", 1, 0, 1e-13]]
    assert tw.Circuit.from_rows(rows).ports == {1: 50}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*L + 1", 7),
        ("-L^2", -9),
        ("2**3**2", 512),
        ("L/(1+2e-4im)", 3 / (1 + 2e-4j)),
        ("sqrt(L*3)*pi", 3 * np.pi),
        (" twice ", 6),
        ("1.e1-.5", 9.5),
        ("big", 1e-10),
    ],
)
def test_arithmetic(text, value):
    assert Evaluator({"L": 3, "twice": "2*L", "big": "100 pH"})(text) == pytest.approx(
        value, rel=1e-15, abs=0
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["C9", "2", "nowhere", 1e-13], r"row 6 \(C9\): node 'nowhere' is dangling"),
        (["C9", "2", "2", 1e-13], r"row 6 \(C9\): both ends"),
        (["C9", "2", "0", -1e-13], r"row 6 \(C9\): its capacitance must be positive"),
        (["L9", "2", "0", 0], r"row 6 \(L9\): its inductance must be positive"),
        (["L9", "2", "0", float("nan")], r"row 6 \(L9\).* not finite"),
        (["L9", "2", "0", "1e400"], r"row 6 \(L9\).* finite"),
        (["L9", "2", "0", "1/0"], r"row 6 \(L9\).* divides by zero"),
        (["L9", "2", "0", "100 pF"], r"row 6 \(L9\).* a capacitance, and an inductance is needed"),
        (["C9", "2", "0", "1e-13/(1-1e-3im)"], r"row 6 \(C9\): its loss is negative"),
        (["Q9", "2", "0", 1], r"row 6 \(Q9\): unknown kind of element"),
        (["C9", "2", "0", "Cgg"], r"row 6 \(C9\): unknown parameter 'Cgg'. Did you mean 'Cg'"),
        (["C9", "2", "0", "loop"], r"row 6 \(C9\): the parameters loop -> loop form a cycle"),
        (["C9", "2", "0", "__import__('os')"], r"row 6 \(C9\)"),
        (["C9", "2", "0", "(" * 200 + "1" + ")" * 200], "deeper than the limit"),
        (["C1", "2", "0", 1e-13], r"row 6 \(C1\): row 3 has the same name"),
        (["NL9", "2", "0", "polly 1e-10, 0"], "Did you mean 'poly'"),
        (["NL9", "2", "0", "kinetic 1e-10"], "write 'kinetic L0"),
        (["K9", "Lj1", "C1", 0.5], "'Lj1' is not a linear inductor"),
        (["P2", "2", "0", 2], r"row 6 \(P2\): the port has no impedance"),
        (["C9", "2", "0"], "row 6: .* is not"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(tw.InputError, match=message):
        tw.Circuit.from_rows([*JPA, row], {"Cg": 1e-13, "loop": "2*loop"})


def test_a_circuit_needs_a_port():
    with pytest.raises(tw.InputError, match="no port"):
        tw.Circuit.from_rows(JPA[1:])


def test_impossible_couplings_are_refused():
    rows = [[f"L{k}", "a", "0", 1e-9] for k in range(3)] + [
        [f"K{k}", f"L{k}", f"L{(k + 1) % 3}", -0.9] for k in range(3)
    ]
    with pytest.raises(tw.InputError, match="K0 .* negative energy"):
        tw.simulate(tw.Circuit.from_rows(with_ports(rows, "a")), [], SIGNAL)


def test_a_transformer_with_a_floating_secondary():
    rows = [
        ["L1", "a", "0", 4e-6],
        ["L2", "p", "q", 1e-6],
        ["K1", "L1", "L2", 0.9999999],
        ["P2", "p", "q", 2],
        ["R2", "p", "q", 12.5],
    ]
    assert tw.simulate(tw.Circuit.from_rows(with_ports(rows, "a")), [], [1e9]).s(
        2, 1
    ) == pytest.approx(1, abs=2e-3)


def test_results_save_and_load_equal(tmp_path):
    result = tw.simulate(
        junction_line(10, 1e-3),
        [tw.Pump(frequency=7e9, current=3e-7), tw.Bias(current=2e-7)],
        SIGNAL,
    )
    result.save(tmp_path / "deep" / "result.nc")
    loaded = tw.load(tmp_path / "deep" / "result.nc")
    assert loaded.dataset.identical(result.dataset)
    assert (loaded.s(2, 1, -1) == result.s(2, 1, -1)).all()
    assert loaded.dataset.frequency.units == "Hz"
    assert loaded.dataset.format_version == 1
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["result.nc"]


def test_reprs_say_what_they_hold_and_escape_it():
    circuit = junction_line(10)
    assert repr(circuit) == "<Circuit: 11 nodes, 2 port, 20 capacitor, 10 junction>"
    assert "peak gain" in tw.simulate(circuit, [], SIGNAL)._repr_html_()
    assert "<script>" not in tw.Design({"netlist": "<script>.json"})._repr_html_()
