"""SPICE's dialects. Gains are those of a transient run in JoSIM 2.7, or closed forms."""

import math
import shutil
import subprocess

import numpy as np
import pytest
from circuits import PHI0

import pytwpa as tw
from pytwpa.base.errors import collected_warnings

JUNCTION = "B1 in out j\n.model j "
NESTED = """\
.param l=1n
.subckt inner a b
L1 a b {l}
.ends
.subckt outer a b
.param l=5n
X1 a b inner
.ends
X1 in out outer"""
CALLED = ".subckt s a b\n.param l1=1n\nL1 a m l1\nL2 m b l1\n.ends\nX1 in out s L1=4n"


def deck(cards):
    return f"* a test\nRin in 0 50\nRout out 0 50\n{cards}\n"


@pytest.fixture
def read(tmp_path):
    def read(cards, dialect=None, **options):
        (tmp_path / "a.cir").write_text(deck(cards), encoding="utf-8")
        ports = {1: ("in", 0), 2: ("out", 0)}
        return tw.read_netlist(tmp_path / "a.cir", ports=ports, dialect=dialect, **options)

    return read


def gain(circuit):
    return tw.simulate(circuit, [], [5e9]).gain_db()[0]


def in_series(impedance):
    return 20 * math.log10(abs(100 / (100 + impedance)))


def coil(nanohenries):
    return in_series(2j * math.pi * 5 * nanohenries)


def values(circuit):
    return {row[0]: row[3] for row in circuit.to_rows()[4:]}


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        (".param l=[1n+1n]*cbrt(8)/acos(0)\nL1 in out l", -2.148),
        (".param l=sigma/0.2u+MU0*1e-4+asinh(1)*1n\nL1 in out l", -2.290),
        (".temp 0\n.neb 1g\n.param l=2 nH\nL1 in out l", -1.445),
        ("R1 in out 30 temp=0 neb=1g", -2.279),
        (
            ".control\nparam l=3n\nmodel j jj(icrit=0.3u,cap=20f,r0=1k)\nprint v(in)\n+ v(out)\n"
            ".endc\nL1 in m l\nB1 m out j\nend",
            -4.314,
        ),
        (".model j jj icrit 0.3u cap 20f r0 1k\nB1 in out area=0.5 j", -1.890),
        (JUNCTION + "jj(icrit=0.3u,cap=20f,r0=1k,t=4,d=0.7,tc=9)", -0.602),
        (".model j jj(icrit=3u,cap=20f,rtype=0,t=8.5)\nB1 in out j area=0.1\nL1 in 0 3n", -1.546),
        (
            ".model j jj(rtype=0,icrit=0.3u,cap=100f,rn=5k)\n.subckt s a b\nB1 a m j area=1\n"
            "T1 m 0 n 0 TD=10p Z0=30\nC1 n b 1p\n.ends\nX1 s in out B1=0.5 T1=30p C1=2p",
            -4.266,
        ),
        (".subckt s a b\nL1 a b 2n\n.ends\nX1 in 0 s\nX2 out 0 s\nK1 L1|X1 L1|X2 0.7", -3.124),
        (".subckt s a b xgnd\nL1 a b 2n\nC1 b xgnd 1p\n.ends\nX1 in out f s\nL5 f 0 3n", -3.640),
        ("L1 in out 1n\nT1 out 0 0 0 TD=20p Z0=50", -3.408),
        ("L1 in out 1n\nT1 out 0 0 0 F=5g NL=0.1 Z0=50", -3.408),
        ("L1 in out 1n\nT1 in out 0 0 TD=20p Z0=50", -0.122),
        ("L1 in m 1n\nL2 m out 0\nK1 L1 L2 0.5", coil(1)),
    ],
)
@pytest.mark.parametrize("dialect", [None, "JoSIM"])
def test_josims_grammar_is_read_without_a_warning(read, cards, expected, dialect):
    assert gain(read(cards, dialect)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("cards", "message", "unnamed", "josim", "ngspice", "wrspice"),
    [
        (NESTED, "line 6: .*5 nH, but JoSIM reads 1 nH", coil(5), coil(1), coil(5), coil(1)),
        (CALLED, "4 nH, but JoSIM reads 1 nH. In a call", coil(8), coil(5), coil(8), coil(8)),
        ("L1 in out 1n * 2", "2 nH, but JoSIM reads 1 nH", coil(2), coil(1), coil(2), coil(2)),
        ("L1 in out {2^3^2*4p}", "ngspice reads 256 pH", *map(coil, (2.048, 2.048, 0.256, 2.048))),
        ("R1 in out 1e5mil", "JoSIM reads 100 ohm", *map(in_series, (2.54, 100, 2.54, 2.54))),
        ("R1 in out 1e-4x", "ngspice reads", *map(in_series, (100, 100, 1e-4, 1e-4))),
        (
            "L1 in out 1n\nC1 in agnd 1p\nC2 out agnd 1p",
            "'agnd' .* JoSIM grounds",
            *(-1.414, -0.905, -1.414, -1.414),
        ),
        (
            ".subckt s a b\nL1 a m 2n\nL2 m b 2n\n.ends\nXgnd in out s\nC1 in out 1p",
            r"'m\|xgnd' .* JoSIM grounds",
            *(-0.725, -0.319, -0.725, -0.725),
        ),
    ],
)
def test_a_disagreement_is_named_until_the_dialect_is(
    read, cards, message, unnamed, josim, ngspice, wrspice
):
    with pytest.warns(tw.TwpaWarning, match=f"{message}.*ame the dialect"):
        found = [gain(read(cards))]
    found += [gain(read(cards, dialect)) for dialect in ("josim", "Spice", "WRspice")]
    assert found == pytest.approx([unnamed, josim, ngspice, wrspice], abs=1e-3)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.parametrize(
    "cards",
    [
        NESTED,
        CALLED.replace(" l1\n", " {l1}\n"),
        ".param l=1n\n.param l=3n\nL1 in out {l}",
        ".param l=1n\n.subckt s a b\n.param l={2*l}\nL1 a b {l}\n.ends\nX1 in out s",
        ".global v\n.subckt s a\nL1 a v 1n\n.ends\nX1 in s\nX2 out s\nC1 v 0 1p",
        "L1 in m 3n m=2\nC1 m out c=1p m=3\nR1 m 0 {pow(2,3)*max(9,20)} m=2",
    ],
)
def test_the_ngspice_dialect_agrees_with_ngspice(read, cards, tmp_path):
    run = "I1 0 in ac 0.04\n.control\nac lin 1 5g 5g\nprint vdb(out)\nquit\n.endc\n.end"
    (tmp_path / "run.cir").write_text(deck(f"{cards}\n{run}"))
    printed = subprocess.check_output(["ngspice", "-b", tmp_path / "run.cir"], text=True)
    expected = float(printed.split("vdb(out) =")[1].split()[0])
    assert gain(read(cards, "ngspice")) == pytest.approx(expected, abs=1e-4)


def test_parameters_on_a_subckt_line_rule_out_josim(read):
    cards = ".subckt s a b params: l=1n\nL1 a b {l}\n.ends\nX1 in out s l=3n"
    assert gain(read(cards)) == pytest.approx(coil(3))


def test_wrspice_can_be_told_to_prefer_local_parameters(read):
    assert gain(read(f".options parhier=local\n{NESTED}", "wrspice")) == pytest.approx(coil(5))


def test_a_model_is_evaluated_where_it_is_defined(read):
    cards = (
        ".param i=1u\n.model j jj(icrit=i cap=20f r0=1meg)\n"
        ".subckt s a b\n.param i=0.1u\nB1 a b j\n.ends\nX1 in out s"
    )
    assert values(read(cards))["Lj_b1|x1"] == pytest.approx(PHI0 / 1e-6, rel=1e-14, abs=0)


def test_many_lines_with_one_doubt_give_one_warning(read):
    with collected_warnings() as messages:
        read("\n".join(f"L{k} in out 1n * 2" for k in range(30)))
    assert len(messages) == 1
    assert "29 more like it" in messages[0]


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        (JUNCTION + "jj(icrit=1u cap=80f)", "no r0, so JoSIM's default of 30 ohm"),
        (JUNCTION + "jj(icrit=1u cap=80f rtype=0 r0=1meg)", "no rn, so JoSIM's default of 5 ohm"),
        (JUNCTION + "jj(icrit=1u r0=1meg)", "no cap"),
        (JUNCTION + "jj(icrit=1u cap=80f rsub=1meg)", "WRspice would give 16.5 kohm"),
        (JUNCTION + "jj(level=1 icrit=1u rsub=1meg)", "reset to 16500 .* force=1"),
        ("L1 in out 1n\n.spread 0.1", "nominal"),
        ("L1 in out 1n spread=0.1", "nominal"),
        ("R1 in out 6ohm *shunt=3", "after the value is ignored"),
        ("C1 in out 100pH", "an inductance, and a capacitance is needed"),
        ("C1 in out c", "the constant c is a speed"),
    ],
)
def test_what_a_user_would_not_expect_is_announced(read, cards, message):
    with pytest.warns(tw.TwpaWarning, match=message):
        read(cards)


@pytest.mark.parametrize(
    ("cards", "dialect", "expected"),
    [
        (JUNCTION + "jj(level=1) icrit=1.5uA cap=80fF", None, (1.5e-6, 80e-15, 11e3)),
        (JUNCTION + "jj(icrit=2u)", "wrspice", (2e-6, 1.4e-15, 8250)),
        (JUNCTION + "jj(icrit=2u rtype=0 rn=1k)", "wrspice", (2e-6, 1.4e-15, math.inf)),
        (JUNCTION + "jj(icrit=1u cpic=5e-8 rsub=1meg force)", None, (1e-6, 50e-15, 1e6)),
        ("B1 in out 3 j ics=4u\n.model j jj(icrit=1u,cap=9f", None, (4e-6, 36e-15, 4125)),
        ("B1 in out j area=4\n.model j jj(icrit=1u cmu=1 vm=40m)", None, (4e-6, 1.4e-15, 1e4)),
        ("B1 in out", "wrspice", (1e-3, 0.7e-12, 16.5)),
    ],
)
def test_wrspice_has_its_own_defaults(read, cards, dialect, expected):
    found = values(read(cards, dialect))
    assert (PHI0 / found["Lj_b1"], found["C_b1"], found.get("R_b1", math.inf)) == pytest.approx(
        expected, rel=1e-12, abs=0
    )


def test_an_unused_wrspice_subcircuit_does_not_decide_the_dialect(read):
    unused = ".subckt s a\n.model w jj(level=1)\nB1 a 0 w\n.ends\n"
    found = values(read(unused + JUNCTION + "jj(icrit=1u cap=9f rtype=0 rn=2k)"))
    assert found["R_b1"] == 2e3


def test_wrspice_parasitics_equal_their_closed_form(read):
    cards = "B1 in out j lser=0.3n lsh=90p\n.model j jj(icrit=1u cap=50f vshunt=0.1m)"
    s = 2j * math.pi * 5e9
    junction = 1 / (1e-6 / (s * PHI0) + s * 50e-15 + 1 / 16.5e3) + s * 0.3e-9
    shunt = 1 / (1 / 100 - 1 / 16.5e3) + s * 90e-12
    assert gain(read(cards)) == pytest.approx(in_series(1 / (1 / junction + 1 / shunt)))


def test_a_transparent_contact_has_the_skewed_relation(read):
    law = values(read(JUNCTION + "jj(icrit=1u cap=9f r0=1meg t=0 d=0.6)"))["NL_b1"]
    amplitudes = [float(word) for word in law.split(",")[1:]]
    phase = np.linspace(0, np.pi, 9)
    found = sum(a * np.sin(n * phase) for n, a in enumerate(amplitudes, 1))
    assert found == pytest.approx(np.sin(phase) / np.sqrt(1 - 0.6 * np.sin(phase / 2) ** 2))


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        ("L1 in out 1n", {"dialect": "josm"}, "Did you mean 'josim'"),
        ("L1 in out 1n", {"convention": "josephsoncircuits"}, "orients its coils as SPICE"),
        ("L1 in out 100 pH", {}, "line 4: .*Write 100ph"),
        ("L1 in out 1 2", {}, "line 4: .*JoSIM would read '1' alone"),
        ("G1 in 0 out 0 1", {}, "line 4: .*Controlled sources"),
        (JUNCTION + "jj(level=3)", {}, "levels 1 and 2"),
        (JUNCTION + "jj(level=1 deftemp=0.02)", {}, "tnom"),
        (JUNCTION + "jj(level=1 phi=1)", {}, "line 5: phi is JoSIM's"),
        (JUNCTION + "jj(d=1 t=0.01)", {}, "more than 31 harmonics"),
        ("L1 in out 1n\nT1 out out 0 0 TD=1p Z0=50", {}, "same node"),
    ],
)
def test_refusals_name_the_cause(read, cards, options, message):
    with pytest.raises(tw.InputError, match=message):
        read(cards, **options)
