"""Netlists in and out, Touchstone, and measured data."""

import csv
import json
import re

import numpy as np
import pytest
import skrf
from circuits import JPA, JPA_PUMP, PHI0, junction_line, random_rows, small_design
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.base.errors import collected_warnings
from pytwpa.base.tables import write_csv
from pytwpa.circuit.expression import Evaluator
from pytwpa.formats.measured.reader import read_traces

PORTS = {1: ("IN", "gnd"), 2: ("out", "0")}
SIGNAL = [4e9, 6.3e9]
DECK = """\
A two-cell line
* a comment
# another
.param cg={2*half} half=20F
.PARAM lsmall = 0.05n
.include parts/cell.inc
.model big jj(icrit=9m)
Rin in GND 50
X1 in mid cell
X2 CELL mid
+ tail
LA tail far {lsmall*2} ; a remark
Lb far 0 1.5nH
K1 la LB 0.2
T1 far 0 out 0 TD=10p Z0=45
Rout out 0 0.05k
.tran 1p 1n
.end
"""
CELL = """\
.subckt cell a b
.model big jj(rtype=0, ic=2uA, c=0.1pF, rn=2meg, r0=1, vg=2.8m, cpr={1, 0.1})
B1 a b ph big area=1.5
C1 b 0 cg
.ends cell
"""


def same_rows():
    rows = [
        ["P1", "in", "0", 1],
        ["R1", "in", "0", 50],
        ["P2", "out", "0", 2],
        ["R2", "out", "0", 50],
    ]
    for k, (a, b) in enumerate([("in", "mid"), ("mid", "tail")]):
        rows += [
            [f"NL{k}", a, b, f"cpr {PHI0 / 3e-6}, 1, 0.1"],
            [f"Cj{k}", a, b, 1.5e-13],
            [f"Rj{k}", a, b, 2e6 / 1.5],
            [f"Cg{k}", b, "0", 4e-14],
        ]
    return [
        *rows,
        ["La", "tail", "far", 1e-10],
        ["Lb", "far", "0", 1.5e-9],
        ["K1", "La", "Lb", 0.2],
        ["TL1", "far", "out", "line 45, 1e-11"],
    ]


def scattering(circuit):
    return tw.simulate(
        circuit, tw.Pump(frequency=7.3e9, current=2e-7), SIGNAL, harmonics=3, sidebands=2
    ).dataset.s.values


@pytest.fixture
def read(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "cell.inc").write_text(CELL)

    def read(text, name="line.cir", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tw.read_netlist(
            tmp_path / name, **({"ports": PORTS} if name.endswith(".cir") else {}) | options
        )

    return read


@pytest.mark.parametrize(
    "deck",
    [
        DECK,
        DECK.split("\n", 1)[1],
        "Rin in gnd 50\n" + DECK.split("\n", 1)[1].replace("Rin in GND 50\n", ""),
    ],
    ids=["title", "comment", "element"],
)
def test_a_spice_deck_equals_its_rows(read, deck):
    assert scattering(read(deck)) == pytest.approx(
        scattering(tw.Circuit.from_rows(same_rows())), abs=1e-10
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("5F", 5e-15),
        ("1M", 1e-3),
        ("2MEG", 2e6),
        ("3x", 3e6),
        ("1.7uA", 1.7e-6),
        ("1e-9H", 1e-9),
        ("10ohm", 10),
        ("2t", 2e12),
    ],
)
def test_spice_numbers(text, value):
    assert Evaluator({}, spice=True)(text.lower()) == pytest.approx(value, rel=1e-15, abs=0)


def test_junction_defaults_and_a_phase_offset(read):
    with pytest.warns(tw.TwpaWarning, match="JoSIM's default"):
        rows = read(
            ".model j jj(phi=pi/2)\nR1 in 0 50\nB1 in 0 j ic=2m\n", ports={1: ("in", 0)}
        ).to_rows()
    assert {row[0]: row[3] for row in rows} == pytest.approx(
        {
            "P1": 1,
            "R1": 50,
            "Lj_b1": PHI0 / 2e-3,
            "C_b1": 5e-12,
            "Flux_b1": -0.25,
            "R_b1": 7.5,
            "R_b1_b": 7.5,
        },
        rel=1e-12,
        abs=0,
    )


def test_sources_are_set_aside_and_named(read):
    deck = DECK.replace(
        "Rin in GND 50",
        "Vs src 0 sin(0 1u 5g)\nRin src in 50\nIb 0 feed pwl(0 0 1n 1u)\nLfeed feed mid 1n",
    )
    with pytest.warns(
        tw.TwpaWarning, match=r"vs \(shorted\), ib \(opened\), Lfeed \(then carries no current\)"
    ):
        assert scattering(read(deck)) == pytest.approx(scattering(read(DECK)), abs=1e-12)


def test_parameters_can_be_changed_on_reading(read):
    assert [
        row[3]
        for row in read(DECK, parameters={"HALF": "30 fF"}).to_rows()
        if row[0].startswith("C1")
    ] == pytest.approx([6e-14] * 2, abs=1e-25)
    with pytest.raises(tw.InputError, match="no parameter 'halff'. Did you mean 'half'"):
        read(DECK, parameters={"halff": 1})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (".tran 1p 1n", "D1 in 0 diode", "line.cir, line 17: 'd1' is no kind of element"),
        (".tran 1p 1n", ".lib parts.lib", "line 17: '.lib' is not supported"),
        (".tran 1p 1n", "R9 in out 50 tc1=4", "line 17: tc1= is not supported"),
        (".tran 1p 1n", "B9 in out I=v(in)", "line 17: .*behavioural"),
        (".tran 1p 1n", "B9 in out bigg", "line 17: there is no .model 'bigg'. Did you mean 'big'"),
        (".tran 1p 1n", "X9 in cell", "line 17: the subcircuit has 2 nodes, and 1 are given"),
        (".tran 1p 1n", "C9 in loose 1p", r"line 17 \(C9\): node 'loose' is dangling"),
        (".tran 1p 1n", "LA in out 1p", "line 17: .*line 12 has the same name"),
        (".tran 1p 1n", ".include line.cir", "line 17: the includes form a cycle"),
        (
            ".tran 1p 1n",
            ".subckt me a\nXa a me\n.ends\nX9 in me",
            "line 17: this subcircuit calls itself",
        ),
        (".tran 1p 1n", ".subckt open a", "line 17: this .subckt has no .ends"),
        (".end\n", ".end\nC9 in 0 1p\n", "line 19: this comes after .end"),
        ("half=20F", "half=cg", "cell.inc, line 4: the parameters cg -> half -> cg form a cycle"),
        ("Rout out", "Rout oot", "port 2 names the node 'out'|has no impedance"),
    ],
)
def test_what_is_not_supported_is_an_error_with_its_line(read, old, new, message):
    with pytest.raises(tw.InputError, match=message):
        read(DECK.replace(old, new))


def test_a_subcircuit_bomb_is_refused_without_expanding_it(read):
    levels = "".join(
        f".subckt s{k} a\n" + "".join(f"X{n} a s{k + 1}\n" for n in range(9)) + ".ends\n"
        for k in range(30)
    )
    with pytest.raises(tw.InputError, match="elements is past the limit"):
        read(f"{levels}.subckt s30 a\nC1 a 0 1p\n.ends\nX1 in s0\n")


def test_rows_from_json_and_from_a_twpa_design_file(read):
    rows = [[*row[:3], "Cc"] if row[0] == "C1" else row for row in JPA]
    parameters = {"Cc": "1e-13/(1+0im)"}
    script = (
        f"# made by a tool\njc_components = {[tuple(row) for row in rows]}\ncircuit_parameters = "
        f"{parameters}\nmetadata = {{'a': [nan, {{}}]}}\n"
    )
    for circuit in (
        read(json.dumps({"rows": rows, "parameters": parameters, "other": 1}), "a.json"),
        read(script, "a.py"),
    ):
        assert tw.simulate(circuit, JPA_PUMP, [4.75e9]).gain_db() == pytest.approx(
            13.30234, abs=2e-5
        )


@pytest.mark.parametrize(
    "line", ["open('ran', 'w')", "jc_components = [open('ran', 'w')]", "jc_components += []"]
)
def test_a_python_netlist_is_never_run(read, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tw.InputError, match="a.py: line 2"):
        read(f"circuit_parameters = {{}}\n{line}\n", "a.py")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("name", "format"), [("a.json", None), ("a.cir", "ngspice")])
@pytest.mark.parametrize("seed", range(4))
def test_export_and_import_give_the_same_scattering(name, format, seed, tmp_path):
    circuit = tw.join(
        tw.Circuit.from_rows(random_rows(seed, lossy=format is None), convention="spice"),
        el.transmission_line(40, 2e-11),
        connect=[((0, 2), (1, 1))],
    )
    tw.export(circuit, tmp_path / name, format=format)
    with collected_warnings():
        assert scattering(tw.read_netlist(tmp_path / name)) == pytest.approx(
            scattering(circuit), abs=1e-10
        )


def test_josim_holds_every_josephson_element(tmp_path):
    series = [
        el.snail(4e-6, 0.2, flux=0.3),
        el.rf_squid(2e-6, 0.5, flux=0.2),
        el.junction(2e-6, harmonics=[1, -0.1]),
    ]
    shunt = el.capacitor(5e-14) | el.resistor(1e4)
    circuit = tw.ladder([tw.Cell(part | el.capacitor(1e-14), shunt) for part in series])
    tw.export(circuit, tmp_path / "a.cir")
    # JoSIM's junctions must have a resistance: 1e9 ohm at 1 uA, in proportion to 1/Ic.
    resistances = [1e3 / (0.2 * 4e-6), 3 * 1e3 / 4e-6], [1e3 / 2e-6], [1e3 / 2e-6]
    loaded = [
        tw.Cell(part | el.capacitor(1e-14) | el.resistor(1 / sum(1 / r for r in across)), shunt)
        for part, across in zip(series, resistances, strict=True)
    ]
    assert scattering(tw.read_netlist(tmp_path / "a.cir")) == pytest.approx(
        scattering(tw.ladder(loaded)), abs=1e-10
    )


@pytest.mark.parametrize(
    ("part", "name", "format", "message"),
    [
        (
            el.kinetic(1e-10, 1e-4),
            "a.cir",
            None,
            "NL_1 is a kinetic inductor, which JoSIM cannot hold",
        ),
        (el.kinetic(1e-10, 1e-4), "a.jl", None, "NL_1 is an exact kinetic inductor"),
        (
            el.capacitor(1e-12, loss_tangent=1e-3),
            "a.cir",
            "ngspice",
            "C_1 is a capacitor with a loss tangent",
        ),
    ],
)
def test_an_element_that_a_format_cannot_hold_is_refused_by_name(
    part, name, format, message, tmp_path
):
    with pytest.raises(tw.InputError, match=message):
        tw.export(tw.ladder([tw.Cell(part)]), tmp_path / name, format=format)
    assert not list(tmp_path.iterdir())


def test_an_edited_behavioural_law_is_not_read_back_as_the_old_one(tmp_path):
    tw.export(junction_line(2), tmp_path / "a.cir", format="ngspice")
    (tmp_path / "a.cir").write_text((tmp_path / "a.cir").read_text().replace("sin(1.0", "sin(2.0"))
    with pytest.raises(tw.InputError, match="no longer matches its note"):
        tw.read_netlist(tmp_path / "a.cir")


def test_users_names_stay_text_in_every_export(tmp_path):
    hostile = '$(run(`x`))"\n.include x'
    rows = [
        [name + hostile * (name == "C1"), *(hostile if n == "2" else n for n in (a, b)), value]
        for name, a, b, value in JPA
    ]
    circuit = tw.Circuit.from_rows(rows)
    for name in ("a.jl", "a.cir"):
        tw.export(circuit, tmp_path / name)
        assert not re.search(r"\$|^\.include", (tmp_path / name).read_text(), re.MULTILINE)
    assert tw.simulate(tw.read_netlist(tmp_path / "a.cir"), [], SIGNAL).s() == pytest.approx(
        tw.simulate(circuit, [], SIGNAL).s()
    )
    write_csv(tmp_path / "a.csv", ["=1+1"], [["@x", -1.5]])
    assert (tmp_path / "a.csv").read_text().split() == ["'=1+1", "'@x,-1.5"]


def test_the_julia_script_holds_the_rows_and_the_drive(tmp_path):
    design = small_design({"line.loss_tangent": 1e-3})
    tw.export(design, tmp_path / "a.jl")
    script = (tmp_path / "a.jl").read_text()
    rows = [
        list(row)
        for row in re.findall(r'push!\(circuit, \("(.*)", "(.*)", "(.*)", (.*)\)\)', script)
    ]
    assert scattering(tw.Circuit.from_rows(rows)) == pytest.approx(
        scattering(design.circuit()), abs=1e-12
    )
    assert "(mode=(1,), port=1, current=complex(5e-07, 0.0))" in script


@pytest.mark.parametrize(
    ("name", "impedance"), [("a.s2p", 50), ("a.s2p", (50, 75)), ("a.ts", (30, 50))]
)
def test_touchstone_keeps_each_ports_impedance(name, impedance, tmp_path):
    result = tw.simulate(
        tw.ladder([tw.Cell(el.inductor(1e-9), el.capacitor(2e-13))], impedance=impedance),
        [],
        SIGNAL,
    )
    tw.export(result, tmp_path / name)
    with (tmp_path / name).open() as file:
        network = skrf.Network()
        network.read_touchstone(file)
    assert ("[Version] 2.0" in (tmp_path / name).read_text()) == (impedance != 50)
    assert network.z0[0].real.tolist() == np.broadcast_to(impedance, 2).tolist()
    assert network.s[:, 1, 0] == pytest.approx(result.s(2, 1))
    assert tw.simulate(el.n_port(tmp_path / name), [], SIGNAL).s(1, 1) == pytest.approx(
        result.s(1, 1)
    )


def test_a_pickle_named_as_touchstone_is_not_unpickled(tmp_path):
    (tmp_path / "a.s2p").write_bytes(f"cos\nmkdir\n(S'{tmp_path}/ran'\ntR.".encode())
    with pytest.raises(tw.InputError, match="a.s2p"):
        el.n_port(tmp_path / "a.s2p")
    assert not (tmp_path / "ran").exists()


def test_results_and_components_as_csv(tmp_path):
    result = small_design().simulate()
    tw.export(result, tmp_path / "result.csv")
    trace = {trace.name: trace for trace in read_traces(tmp_path / "result.csv")}["S21 (dB)"]
    assert (trace.frequency.tolist(), trace.db.tolist()) == (
        result.frequency.tolist(),
        result.gain_db().tolist(),
    )
    tw.export(small_design(), tmp_path / "parts.csv")
    first = next(csv.DictReader((tmp_path / "parts.csv").read_text().splitlines()))
    assert (first["kind"], float(first["value"]), first["count"]) == (
        "junction",
        pytest.approx(1e-6),
        "66",
    )


@pytest.mark.parametrize(
    "text",
    [
        "Frequency (GHz),S21 (dB)\n4.5,10.25\n5,-3\n",
        "Cooldown 3, run 7\n\nfreq [MHz];S21 (dB)\r\n\r\n4500;10,25\r\n;\r\n5000;-3\r\n",
        'sep=,\n"f (GHz)","S21 (dB)"\n"4,5","10,25"\n"5","\u22123"\n',
        "! instrument\nBEGIN CH1\nFreq(Hz)\tS21 (dB)\tS21 "
        "(deg)\n4.5e9\t10.25\t7\n5e9\t-3\t8\nEND\n",
        "Frequency,S21\nGHz,(dB)\n4.5,10.25,\n5,-3,\n",
        "f (GHz),S21 (dB),Remarks\n-,-,-\n4.5,10.25,checked\n5,-3,\n",
    ],
)
def test_measured_csv_as_people_save_it(text, tmp_path):
    (tmp_path / "m.csv").write_text(text, encoding="utf-16", newline="")
    (trace,) = read_traces(tmp_path / "m.csv")
    assert (trace.frequency.tolist(), {trace.name: trace.db.tolist()}) == (
        [4.5e9, 5e9],
        {"S21 (dB)": [10.25, -3]},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f,S21\n4.5,10\n", "Put its unit in the header"),
        ("f (GHz),S21\nabout 4,1\n5,2\n", "line 2: 'about 4'"),
        ("f (GHz),S21\n4,5,10,25\n", "more cells than its header"),
        ("f (GHz),S21\n4,1\n5,x\n", "line 3: 'x'"),
    ],
)
def test_ambiguous_csv_is_refused(text, message, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(tw.InputError, match=message):
        read_traces(tmp_path / "m.csv")


PIECES = [
    *"(){}[]+-*/^=,.'\";$\n\t \\\0é",
    "1e999",
    "0",
    "-1",
    "**",
    "im",
    "sqrt",
    "nan",
    "jj",
    "x1",
    "cell",
    ".ends",
    ".subckt",
    "\n+",
    "gnd",
    "null",
    "in",
]
MUTATIONS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(["", *PIECES])),
    min_size=1,
    max_size=4,
)


def only_our_errors(function, *arguments):
    try:
        with collected_warnings():
            return function(*arguments)
    except tw.TwpaError as error:
        return str(error)


@settings(max_examples=600)
@given(st.lists(st.sampled_from([*PIECES, "2", "a", "1k"]), max_size=12), st.booleans())
def test_fuzzed_expressions_raise_only_our_errors(pieces, spice):
    found = only_our_errors(Evaluator({"a": "2*b", "b": 1e200}, spice=spice), "".join(pieces))
    assert isinstance(found, str) or np.isfinite(found)


@pytest.mark.parametrize("name", ["f.cir", "f.json", "f.py", "f.toml"])
@settings(max_examples=300)
@given(mutations=MUTATIONS)
def test_fuzzed_files_raise_only_our_errors(name, mutations, read, tmp_path):
    from circuits import SMALL_DESIGN

    texts = {
        "cir": DECK.replace(".include parts/cell.inc\n", CELL),
        "json": json.dumps({"rows": same_rows()}),
        "py": f"jc_components = {same_rows()}",
        "toml": SMALL_DESIGN,
    }
    text = texts[name[2:]]
    for place, cut, piece in mutations:
        text = text[: int(place * len(text))] + piece + text[int(place * len(text)) + cut :]
    (tmp_path / "f.toml").write_text(text, encoding="utf-8")
    found = (
        only_our_errors(tw.read_design, tmp_path / name)
        if name == "f.toml"
        else only_our_errors(read, text, name)
    )
    assert isinstance(found, tw.Circuit | tw.Design) or name in found or "no port" in found
