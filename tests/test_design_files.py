"""Design files as people type and save them."""

import codecs
import subprocess
import sys

import pytest
from circuits import PUBLISHED_CHIPS, SMALL_DESIGN, small_design

import pytwpa as tw
from pytwpa.base.units import parse, show
from pytwpa.design.design_file import example_names

MICRO = SMALL_DESIGN.replace("uA", "µA")


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        *(
            (text, "Hz", 9e9)
            for text in ("9GHz", "9 Ghz", "9 ghz", "9e9", 9e9, " 9\u00a0GHz ", "9000 MHz", "9e3MHz")
        ),
        *((text, "A", 22e-6) for text in ("22 uA", "22 µA", "22 μA", "0.022 mA")),
        *(
            (text, "ohm", 50)
            for text in ("50 \u03a9", "50 \u2126", "50 Ohms", "50ohm", "0.05 kOhm", 50)
        ),
        *((text, "dBm", -49) for text in ("-49 dBm", "\u221249 dbm")),
        ("1 uW", "dBm", -30),
        ("40 fF", "F", 40e-15),
        ("20 mK", "K", 0.02),
        ("2 %", "", 0.02),
    ],
)
def test_spellings_of_a_quantity(text, unit, value):
    assert parse(text, unit) == value


@pytest.mark.parametrize("value", [1e-15, 999.99999e-12, 1e9, 9.7654321e9, -3e-6, 0.0])
def test_what_is_shown_reads_back(value):
    assert parse(show(value, "H", 9), "H") == pytest.approx(value, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + MICRO.encode(),
        *(
            MICRO.encode(encoding)
            for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        MICRO.replace("\n", "\r\n").encode(),
        MICRO.replace("\n", "\r").encode(),
        MICRO.replace(" = ", "\t=\u00a0").replace("\n", "  \n ").encode(),
    ],
    ids=range(9),
)
def test_any_way_of_saving_gives_the_same_design(data, tmp_path):
    (tmp_path / "line.toml").write_bytes(data)
    design = tw.read_design(tmp_path / "line.toml")
    assert design.circuit().to_rows() == small_design().circuit().to_rows()
    assert design.drives() == small_design().drives()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"1 uA"',
            '"100 pF"',
            "element.critical_current: '100 pF' is a capacitance, and a current is needed",
        ),
        ('"7 GHz"', "9.1", r'pump.frequency: 9.1 means 9.1 Hz.* "9.1 GHz"'),
        ('"7 GHz"', '"9 mHz"', "means 0.009 Hz.*m is milli"),
        ('"7 GHz"', '"9,1 GHz"', "Use a point for decimals"),
        ('"7 GHz"', "7 GHz", "line 12.*go in quotes"),
        ('"0.5 uA"', "22", 'means 22 A.* "22 uA"'),
        ('"0.5 uA"', '"0.5 uA"\npower = "-80 dBm"', "pump: both current and power"),
        ("impedance", "impedence", "unknown key 'line.impedence'. Did you mean 'impedance'"),
        ("[signal]", "[singal]", "unknown key 'singal'. Did you mean 'signal'"),
        ("points = 8", "points = 8\nsidebands = 4", r"belongs under \[solver\]"),
        ("cells = 66", "", "line.cells is missing"),
        ("cells = 66", "cells = 6.5", "line.cells: the value must be a whole number"),
        ("cells = 66", "cells = 1e9", "past the limit of 1,000,000"),
        ("points = 8", "points = 2_000_000", "frequencies is past the limit"),
        ('"junction"', '"kinetic"', "critical_current does not apply to kind = 'kinetic'"),
        ('"junction"', '"junktion"', "element.kind: should be 'kinetic', 'junction'"),
        ('"5 GHz"', '"15 GHz"', "start must be below stop"),
        ("[line]", 'netlist = "x.json"\n[line]', "both netlist and line"),
        ("[pump]", "[pump]\nport = 4", r"port 4 is named, and the circuit's ports are \[1, 2\]"),
        ("harmonics = 5", "harmonics = 5000", "modes is past the limit"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(old, new, message, tmp_path):
    (tmp_path / "line.toml").write_text(SMALL_DESIGN.replace(old, new))
    with pytest.raises(tw.InputError, match=f"line.toml: .*{message}"):
        tw.read_design(tmp_path / "line.toml").simulate()


def test_changed_copies_leave_the_design_alone_and_share_its_circuit():
    design = small_design()
    louder = design.with_values({"pump.power": "-85 dBm"})
    assert (design.drives()[0].current, louder.drives()[0].current) == (0.5e-6, None)
    assert (
        louder.circuit() is design.circuit() is not design.with_values({"line.cells": 10}).circuit()
    )


# tests/test_published_chips.py runs the chips as built, which are not all plain amplifiers.
@pytest.mark.parametrize("name", sorted(set(example_names()) - set(PUBLISHED_CHIPS)))
def test_every_example_amplifies_without_a_warning(name):
    design = tw.read_design(name)
    grid = design.signal()
    gain = design.simulate(signal=grid[:: len(grid) // 20]).gain_db()
    assert (19 if name in ("ktwpa", "btwpa", "jtwpa", "floquet") else 14) < gain.max() < 23


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
@pytest.mark.parametrize(
    "call",
    [
        "tw.simulate(line(10), pump, np.linspace(1e9, 2e9, 900_000), harmonics=3, sidebands=20)",
        "tw.solve_pump(line(20_000), pump, harmonics=301)",
        "tw.Design({'line': {'cells': 1_000_000, 'cutoff': 5e10}}).circuit()",
    ],
)
def test_a_job_too_large_for_memory_is_refused_before_it_allocates(call):
    script = f"""
import resource, numpy as np, pytwpa as tw
line = lambda n: tw.ladder([tw.Cell(tw.elements.junction(1e-6), tw.elements.capacitor(1e-13))] * n)
pump = tw.Pump(frequency=7e9, current=1e-8)
tw.simulate, tw.Design
mapped = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30,) * 2)
try:
    {call}
except tw.InputError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert "GB of memory" in done.stdout, done.stderr


@pytest.mark.parametrize("method", ["simulate", "compress"])
@pytest.mark.parametrize("key", ["circuit", "drives"])
def test_a_design_refuses_a_circuit_or_drives_of_the_callers(method, key):
    with pytest.raises(tw.InputError, match=f"takes its {key} from the design"):
        getattr(tw.read_design("jtwpa"), method)(**{key: None})
