"""A netlist's parameters keep their prefixes and units, by every route."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa.base.units import read_parameter

PORT = [["P1", "a", "0", 1], ["R1", "a", "0", 50], ["Lj1", "a", "b", 1e-9], ["L2", "b", "0", 1e-9]]
ROUTES = ["row", "defined", "json", "py", "design", "inline", "spice"]


@pytest.fixture(params=ROUTES)
def value_of(request, tmp_path):
    """Give element X9 a written value through one route, and return the number that it gets."""

    def value_of(prefix, written, formula="x"):
        name, route = f"{prefix}9", request.param
        rows = [*PORT, [name, "b", "0", formula]]
        if route == "row":
            rows[-1][3] = written if formula == "x" else formula
        files = {
            "a.json": json.dumps({"rows": rows, "parameters": {"x": 1}}),
            "a.py": f"jc_components = {rows}\ncircuit_parameters = {{'x': 1}}",
            "a.cir": f".param x=1\nR1 a 0 50\nL1 a b 1n\n{name} b 0 {{{formula}}}",
        }
        for file, text in files.items():
            (tmp_path / file).write_text(text)
        changes = {"x": written}
        if route in ("row", "defined"):
            circuit = tw.Circuit.from_rows(rows, changes)
        elif route in ("json", "py"):
            circuit = tw.read_netlist(tmp_path / f"a.{route}", parameters=changes)
        elif route == "spice":
            circuit = tw.read_netlist(tmp_path / "a.cir", ports={1: ("a", 0)}, parameters=changes)
        else:
            netlist = rows if route == "inline" else str(tmp_path / "a.json")
            signal = {"start": 4e9, "stop": 5e9, "points": 2}
            circuit = tw.Design(
                {"netlist": netlist, "parameters": changes, "signal": signal}
            ).circuit()
        return next(row[3] for row in circuit.to_rows() if row[0] == name)

    return value_of


@pytest.mark.parametrize(
    ("prefix", "written", "expected"),
    [
        ("R", "2k", 2e3),
        ("R", "2K", 2e3),
        ("R", "2MEG", 2e6),
        ("R", "2 Mohm", 2e6),
        ("R", "2m", 2e-3),
        ("C", "40f", 40e-15),
        ("C", "40FF", 40e-15),
        ("C", "1e-13F", 1e-13),
        ("C", "0.1 pF", 1e-13),
        ("L", "100PH", 1e-10),
        ("L", "2 µH", 2e-6),
        ("L", "3n", 3e-9),
    ],
)
def test_a_prefix_is_kept(value_of, prefix, written, expected):
    assert value_of(prefix, written) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("prefix", "written", "formula"),
    [
        ("C", "100 pH", "x"),
        ("C", "100pH", "x/2"),
        ("C", "100 pH", "x+1e-15"),
        ("L", "40 fF", "sqrt(x*x)"),
        ("L", "2 uA", "x"),
        ("R", "30 %", "x"),
        ("R", "2 K", "x"),
    ],
)
def test_a_wrong_unit_is_refused(value_of, prefix, written, formula):
    with pytest.raises(tw.InputError, match="is needed. Correct the unit"):
        value_of(prefix, written, formula)


def test_an_unknown_suffix_is_refused(value_of):
    with pytest.raises(tw.InputError, match="unknown unit 'q'"):
        value_of("R", "2q")


def test_a_bare_number_in_a_formula_may_carry_units(value_of):
    assert value_of("C", "100 pH", "x/50^2") == pytest.approx(4e-14, rel=1e-14, abs=0)
    assert value_of("L", "1 uA", "3.29e-16/x") == pytest.approx(3.29e-10, rel=1e-14, abs=0)
    assert value_of("R", "10 %", "10*(1+x)") == pytest.approx(11)


def last_value(row, **parameters):
    return tw.Circuit.from_rows([*PORT, row], parameters, convention="spice").to_rows()[-1][3]


def test_fractions_angles_and_derived_units():
    assert last_value(["Flux1", "Lj1", "0", "f"], f="30 %") == 0.3
    assert last_value(["L9", "b", "0", "1/cos(t)"], t="60 deg") == pytest.approx(2)
    assert last_value(["R9", "b", "0", "sqrt(L/C)"], L="1 nH", C="400 fF") == pytest.approx(50)
    with pytest.raises(tw.InputError, match="L = '1 nH' and C = '1 pF' are added"):
        last_value(["L9", "b", "0", "L+C"], L="1 nH", C="1 pF")
    with pytest.raises(tw.InputError, match="an angle, and a flux is needed"):
        last_value(["Flux1", "Lj1", "0", "f"], f="90 deg")


def test_a_laws_word_has_any_case_and_its_values_have_units():
    assert last_value(["NL1", "b", "0", "Kinetic 100 pH, 2m"]) == "kinetic 1e-10, 0.002"
    assert last_value(["TL1", "a", "b", "LINE 50 ohm, 10 ps"]).startswith("line 50.0, 1e-11")
    with pytest.raises(tw.InputError, match="a current is needed"):
        last_value(["NL1", "b", "0", "kinetic L, L"], L="1 nH")


@pytest.mark.parametrize("written", ["2M", "40F"])
def test_what_spice_and_the_si_read_differently_is_refused_in_rows(written):
    with pytest.raises(tw.InputError, match="in SPICE and"):
        last_value(["C9", "b", "0", written])


@given(
    st.floats(0.01, 999),
    st.sampled_from([("f", -15), ("p", -12), ("n", -9), ("u", -6), ("m", -3), ("k", 3)]),
    st.sampled_from(["", "H", "F", "ohm", "A"]),
    st.sampled_from(["", " "]),
)
def test_a_written_parameter_reads_back(number, prefix, unit, space):
    found, found_unit = read_parameter(f"{number!r}{space}{prefix[0]}{unit}")
    assert math.isclose(found, number * 10.0 ** prefix[1], rel_tol=1e-14)
    assert found_unit == (unit or None)
