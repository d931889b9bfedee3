"""The text of exports: what it reads back to, and the rules of the programs that it is for."""

import json
import re
from collections import Counter

import numpy as np
import pytest
from circuits import random_rows
from export_cases import (
    PORTS,
    awkward_rows,
    coil_rows,
    design,
    first_column,
    josephson_designs,
    line,
    rows_of,
    transformer_rows,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.base.errors import collected_warnings
from pytwpa.exchange.writers.names import Names

FREQUENCIES = [4.1e9, 6.3e9]
PUMP = {"frequency": 9e9, "current": 1e-7, "phase": 0.4}
JUNCTION = {"kind": "junction", "critical_current": 2e-6}


@pytest.fixture
def text_of(tmp_path):
    def text_of(source, format):
        tw.export(source, tmp_path / "export", format=format)
        return (tmp_path / "export").read_text()

    return text_of


def every_s(circuit, drives):
    result = tw.simulate(circuit, drives, FREQUENCIES, harmonics=4, sidebands=2)
    return result.dataset.s.values


@pytest.mark.parametrize("format", ["josim", "ngspice"])
@pytest.mark.parametrize("name", josephson_designs())
def test_spice_reads_back_to_the_same_scattering(name, format, tmp_path):
    source = josephson_designs()[name]
    with collected_warnings() as notes:
        tw.export(source, tmp_path / "a.cir", format=format)
        circuit = tw.read_netlist(tmp_path / "a.cir")
    assert [note for note in notes if not re.search("set aside|in place of the ac", note)] == []
    result = tw.simulate(circuit, source.drives(), FREQUENCIES)
    found = np.array([result.s(1, 1), result.s(2, 1)])
    assert found == pytest.approx(first_column(source, FREQUENCIES), abs=1e-6)


@pytest.mark.parametrize("format", ["josim", "ngspice", "julia"])
def test_no_exported_name_contains_gnd(format, text_of):
    assert "gnd" not in text_of(design(awkward_rows()), format).lower()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.text("gGnNdDpwl01_.é", min_size=1, max_size=6), unique=True))
def test_names_stay_distinct_and_plain(names):
    node = Names().node
    written = [node(name).lower() for name in names if name != "0"]
    assert len(set(written)) == len(written)
    assert all(re.fullmatch(r"(?!.*(gnd|pwl))([a-z]\w*|[1-9]\d*)", name) for name in written)


def test_a_chains_capacitance_is_spread_over_its_junctions(text_of):
    text = text_of(design(rows_of(el.snail(2e-6, 0.2, flux=0.3) | el.capacitor(1e-14))), "josim")
    cards = [card.split() for card in text.splitlines()]
    spread = [card[1:3] for card in cards if card[0][0] == "C" and float(card[3]) == 3e-14]
    junctions = [card[1:3] for card in cards if card[0][0] == "B"]
    assert (len(spread), len(junctions)) == (3, 4)
    assert all(pair in junctions for pair in spread)
    assert set(re.findall(r"r[n0]=([\d.e+]+)", text)) == {"1000000000.0"}


def test_josims_step_resolves_the_plasma_frequency_and_divides_delays(text_of):
    def step_of(rows):
        return float(re.search(r"\.tran (\S+)", text_of(design(rows), "josim"))[1])

    rows = [*PORTS, ["Lj1", "in", "a", 1e-10], ["C1", "in", "a", 1e-15], ["L1", "a", "out", 1e-8]]
    assert 0.15 < step_of(rows) / np.sqrt(1e-10 * 1e-15) < 0.35
    steps = 1.234e-11 / step_of([*PORTS, ["TL1", "in", "out", "line 40, 1.234e-11"]])
    assert steps == pytest.approx(round(steps))


def test_a_choke_too_slow_for_the_run_is_warned_of(text_of):
    rows = [*PORTS, ["L1", "in", "out", 1e-3], ["Lj1", "out", "0", 1e-9]]
    with pytest.warns(tw.TwpaWarning, match="charge the largest inductor"):
        text_of(design(rows, bias={"current": 1e-7}), "josim")


def test_the_resistor_that_is_offered_for_a_loss_tangent_gives_that_loss(text_of):
    lossy = design([*PORTS, ["C1", "in", "out", "1e-13/(1+1e-2im)"]])
    with pytest.raises(tw.InputError, match="the same loss at 8 GHz") as refusal:
        text_of(lossy, "josim")
    resistance = 1e3 * float(re.search(r"resistor of ([\d.]+) k", str(refusal.value))[1])
    plain = design([*PORTS, ["C1", "in", "out", 1e-13], ["R3", "in", "out", resistance]])
    assert first_column(plain, [8e9]) == pytest.approx(first_column(lossy, [8e9]), abs=1e-4)


@pytest.mark.parametrize("format", ["josim", "ngspice"])
def test_a_dc_state_that_is_not_unique_is_warned_of(format, text_of):
    squid = el.rf_squid(2e-6, 2.5, flux=0.45) | el.capacitor(1e-14)
    with pytest.warns(tw.TwpaWarning, match="may not reach the dc state.*hysteretic"):
        text_of(design(rows_of(squid)), format)


def test_json_states_its_convention(tmp_path):
    source = design(coil_rows())
    tw.export(source, tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["convention"] == "spice"
    assert tw.read_netlist(tmp_path / "a.json").to_rows() == source.circuit().to_rows()


def test_a_port_that_is_driven_at_its_second_node_stays_so(tmp_path, text_of):
    rows = [["P1", "0", "1", 1], ["R1", "0", "1", 50], ["NL1", "1", "0", "poly 1e-9, 0.3"]]
    circuit = tw.Circuit.from_rows(rows, convention="josephsoncircuits")
    tw.export(circuit, tmp_path / "a.json")
    bias = tw.Bias(current=1e-7)
    back = tw.simulate(tw.read_netlist(tmp_path / "a.json"), bias, FREQUENCIES)
    assert back.s() == pytest.approx(tw.simulate(circuit, bias, FREQUENCIES).s())
    source = design(rows, bias={"current": 1e-7}, convention="josephsoncircuits")
    assert "Ibias1 1 0 dc -1e-07" in text_of(source, "ngspice")
    assert "port=1, current=1e-07" in text_of(source, "julia")


def test_columns_of_many_ports_keep_their_own_names(tmp_path):
    rows = [["P1", "a", "0", 1], ["R1", "a", "0", 50], ["P2", "b", "0", 11], ["R2", "b", "0", 75]]
    circuit = tw.Circuit.from_rows([*rows, ["L1", "a", "b", 1e-9]])
    tw.export(tw.simulate(circuit, [], FREQUENCIES), tmp_path / "a.csv")
    header = (tmp_path / "a.csv").read_text().splitlines()[0].split(",")
    assert {"S11 (dB)", "S1_11 (dB)", "S11_1 (dB)", "S11_11 (dB)"} <= set(header)


def reaches_ground(rows, node):
    inductive = [set(row[1:3]) for row in rows if row[0].startswith(("L", "NL"))]
    reached = {"0"}
    for _ in inductive:
        reached = reached.union(*(pair for pair in inductive if pair & reached))
    return node in reached


def as_julia_reads(script):
    """Hold a script to the rules in JosephsonCircuits.jl's source. Return circuit and drives."""
    rows = re.findall(r'push!\(circuit, \("(\w+)", "(\w+)", "(\w+)", "?(.*?)"?\)\)\n', script)
    assert len(rows) == script.count("push!")
    assert all(re.match("NL|[LCKRP]", name) for name, *_ in rows)
    assert all(value.startswith("poly ") for name, _, _, value in rows if name.startswith("NL"))
    nodes = {node for row in rows if row[0][0] != "K" for node in row[1:3]}
    assert min(nodes) == "0"
    assert ("sorting=:number" in script) == all(node.isdigit() for node in nodes)
    laws = Counter(frozenset(row[1:3]) for row in rows if row[0].startswith(("Lj", "NL")))
    assert set(laws.values()) <= {1}
    coils = {row[0]: frozenset(row[1:3]) for row in rows if re.match("L(?!j)", row[0])}
    coupled = [name for row in rows if row[0][0] == "K" for name in row[1:3]]
    assert all(Counter(coils.values())[coils[name]] == 1 for name in coupled)
    tones = [float(tone) for tone in re.findall(r"2\*pi\*([\d.e+]+)", script)]
    drives = []
    for mode, port, value in re.findall(
        r"mode=\((.*?),\), port=(\d+), current=(?:complex\()?(.*?)\)", script
    ):
        current = complex(*map(float, value.split(",")))
        if "1" in mode:
            tone, phase = tones[mode.split(", ").index("1")], np.angle(current)
            drives.append(
                tw.Pump(frequency=tone, current=abs(current), phase=phase, port=int(port))
            )
            continue
        assert "dc=true" in script
        ends = next(row[1:3] for row in rows if row[0][0] == "P" and row[3] == port)
        assert all(reaches_ground(rows, node) for node in ends)  # so no resistor carries dc
        drives.append(tw.Bias(current=current.real, port=int(port)))
    return tw.Circuit.from_rows(rows, convention="josephsoncircuits"), drives


def julia_designs():
    taylor = [
        *PORTS,
        ["NL1", "in", "out", "poly 4e-10, 0.3, 0.2, 0.1"],
        ["NL2", "out", "in", "poly 6e-10, 0.5"],
        ["C1", "out", "x", "1e-13/(1+2e-3im)"],
        ["C2", "x", "0", 1e-13],
    ]
    snail = {"kind": "snail", "critical_current": 2e-6, "ratio": 0.2, "plasma_frequency": 40e9}
    two_biases = [{"current": 1e-6}, {"current": 3e-7, "port": 2}]
    two_pumps = [PUMP, PUMP | {"port": 2}]
    return {
        "bias through ports": line(JUNCTION, pump=PUMP, bias={"current": 2e-6}),
        "dc-SQUIDs": line({"kind": "dc_squid", "critical_current": 2e-6}, pump=PUMP),
        "SNAILs at no flux": line(snail | {"flux": 0}, pump=PUMP),
        "flux coil": design(coil_rows(), pump=PUMP, bias={"current": 5e-6, "port": 2}),
        "transformer": design(transformer_rows(), pump=two_pumps, bias={"current": 1e-7}),
        "odd Taylor terms": design(taylor, pump=PUMP, bias=two_biases),
        "names": design(awkward_rows(), pump=PUMP),
    }


@pytest.mark.parametrize("name", julia_designs())
def test_the_julia_script_means_the_same_circuit_and_drives(name, text_of):
    source = julia_designs()[name]
    expected = every_s(source.circuit(), source.drives())
    assert every_s(*as_julia_reads(text_of(source, "julia"))) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_random_circuits_keep_their_meaning_in_julia(seed, text_of):
    rows = [
        [name, a, b, "poly 2e-10, 0.3, 0.1" if name.startswith("NL") else value]
        for name, a, b, value in random_rows(seed)
    ]
    source = design(rows, pump=PUMP)
    expected = every_s(source.circuit(), source.drives())
    assert every_s(*as_julia_reads(text_of(source, "julia"))) == pytest.approx(expected, abs=1e-4)


def test_julia_keeps_a_bias_that_has_no_pump(text_of):
    rows = [*PORTS[:2], ["Lj1", "in", "0", 1e-9]]
    script = text_of(design(rows, bias={"current": 3e-7}, solver={"dc": False}), "julia")
    assert as_julia_reads(script)[1] == [tw.Bias(current=3e-7)]


def test_julia_is_given_the_current_that_flows_through_the_line(text_of):
    _, drives = as_julia_reads(text_of(line(JUNCTION, bias={"current": 1e-6}), "julia"))
    assert {bias.port: bias.current for bias in drives} == pytest.approx({1: 5e-7, 2: -5e-7})


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (
            [["R3", "in", "a", 10], ["Lj2", "a", "0", 1e-9]],
            "R3 is a resistor that carries the bias",
        ),
        ([["NL1", "in", "out", "poly 1e-9, 0.1"]], "NL1 is in parallel with Lj1"),
    ],
)
def test_what_julia_cannot_hold_is_refused(extra, message, text_of):
    source = design([*PORTS, ["Lj1", "in", "out", 1e-9], *extra], bias={"current": 1e-7})
    with pytest.raises(tw.InputError, match=message):
        text_of(source, "julia")


def test_julias_limits_are_warned_of(text_of):
    squid = {"kind": "rf_squid", "critical_current": 2e-6, "beta": 0.7, "law": "taylor"}
    assert "poly" in text_of(line(squid | {"order": 4}), "julia")
    with pytest.warns(tw.TwpaWarning, match="reads four coefficients"):
        text_of(line(squid | {"order": 6}), "julia")
    with pytest.warns(tw.TwpaWarning, match="in the ratio 1/2"):
        text_of(line(JUNCTION, pump=[PUMP, PUMP | {"frequency": 18e9}]), "julia")
