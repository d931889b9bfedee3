"""Measured traces, as network analysers and people save them."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.formats.measured.reader import pick, read_traces

S = np.array([6 + 8j, -0.6 - 0.8j])
COLUMNS = {
    "f": [4e9, 5e9],
    "ghz": [4, 5],
    "db": [20, 0],
    "mag": [10, 1],
    "power": [100, 1],
    "deg": np.angle(S, deg=True),
    "rad": np.angle(S),
    "re": S.real,
    "im": S.imag,
    "zero": [0, 0],
    "count": [0, 1],
    "pump": [8e9, 8e9],
}


def table(header, columns, delimiter=","):
    rows = zip(*(COLUMNS[name] for name in columns.split()), strict=True)
    return header + "\n" + "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="m.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_traces(tmp_path / name)

    return from_text


FIELDFOX = "! FILETYPE CSV\n! DATA Freq,S21\n! FREQ UNIT GHz\n! DATA UNIT {}\nBEGIN"


@pytest.mark.parametrize(
    "text",
    [
        table("!CSV A.01.01\n!A,B,1,2\n\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)", "f db deg"),
        table("Freq(Hz),S21(MAG),S21(DEG)", "f mag deg") + "END\n",
        table("Freq(Hz),S21(REAL),S21(IMAG)", "f re im"),
        table("Freq(Hz),S21 Lin Mag(U),S21 Phase(°),S21 Delay(s)", "f mag deg re"),
        table(FIELDFOX.format("dB"), "ghz db")
        + "END\n"
        + table(FIELDFOX.format("Degrees"), "ghz deg"),
        table("# Version 1.00\n#\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;", "f re im", ";").replace(
            ".", ","
        ),
        table("freq;dbTrc1_S21;angTrc1_S21;", "f db deg", ";"),
        table("freq[Hz] mag:Trc1_S21 ang:Trc1_S21", "f mag deg", " "),
        table("freq[Hz];Trc1_S21[dB];Trc2_S21[°]", "f db deg", ";"),
        table(
            "! A, B, 1, 2.0\n! Date: 1.2.2025\n! Stimulus(Hz), S21(dB), S21(deg)", "f db deg", ", "
        ),
        table(
            '"Freq [GHz]","mag(S(Port2,Port1)) []","ang_rad(S(Port2,Port1)) [rad]"', "ghz mag rad"
        ),
        table("# f (GHz)  S21 (dB)  phase (rad)", "ghz db rad", "  "),
        table(",f_GHz,ImS21,ReS21", "count ghz im re"),
        table("pump frequency (Hz),frequency (Hz),S21_I,S21_Q", "pump f re im"),
        table("Start frequency,4e9\nPoints,2,1\nfreq,S21,S21\nGHz,dB,deg", "ghz db deg"),
        table("f (GHz),S21 at -20 dBm (dB),S21 at -20 dBm (deg)", "ghz db deg"),
        table("f (GHz),S21 with 20 dB pad (real),S21 with 20 dB pad (imag)", "ghz re im"),
        table("f (GHz),S21 gain (dB),S21 phase (deg)", "ghz db deg"),
        table("f (GHz),S21 (dB),f (Hz),S21 (deg)", "ghz db f deg"),
    ],
)
def test_the_phase_is_kept(text, read):
    (trace,) = read(text)
    assert (trace.frequency.tolist(), trace.ports) == ([4e9, 5e9], (2, 1))
    assert trace.s == pytest.approx(S)
    assert trace.db == pytest.approx([20, 0], abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        table('"# Channel 1"\n"# Trace 1"\nFrequency, Formatted Data, Formatted Data', "f db zero"),
        table("! Stimulus(Hz), S21(dB)", "f db zero"),
        table("", "f db zero"),
        table("f_GHz,gain_A,bias_mA", "ghz db mag"),
        table("f_GHz,gain for pump freq 8.1 GHz", "ghz db"),
        table("f (GHz),power gain (linear)", "ghz power"),
        table("f (GHz),gain at 8 MHz detuning,Temperature (mK)", "ghz db mag"),
        table("gain with pump at 8 GHz (dB),f (GHz)", "db ghz"),
        "Note,Gain (dB),Frequency (GHz)\nrun 2,20,4\n7,0,5\n",
        "Date,Frequency (GHz),Gain (dB)\n2025-01-02 10:00,4,20\n2025-01-02 10:01,5,0\n",
        "f (GHz),gain\n4,20\n4.5,\n# frequency jumps, here\nf (GHz),gain\n5,0\n",
    ],
)
def test_one_trace_in_decibels(text, read):
    (trace,) = read(text)
    assert (trace.frequency.tolist(), trace.db.tolist(), trace.s) == ([4e9, 5e9], [20, 0], None)


@pytest.mark.parametrize(
    "text",
    [
        "f_GHz,gain_dB,f_MHz,gain_dB\n4,1,6000,3\n5,2,7000,4\n,,8000,5\n",
        "gain_dB,f_GHz,gain_dB,f_GHz\n1,4,3,6\n2,5,4,7\n,,5,8\n",
        "BEGIN CH1\nf(GHz),gain_dB\n4,1\n5,2\nEND\nBEGIN CH2\nf(GHz),gain_dB\n6,3\n7,4\n8,5\n",
    ],
)
def test_each_trace_has_its_own_grid(text, read, tmp_path):
    assert [(t.name, t.frequency.tolist(), t.db.tolist()) for t in read(text)] == [
        ("gain_dB", [4e9, 5e9], [1, 2]),
        ("gain_dB (2)", [6e9, 7e9, 8e9], [3, 4, 5]),
    ]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("f (GHz),S21 on (dB),S21 off (dB),S21 off (deg),S21 on (deg)", "ghz db zero zero deg"),
        ("f (GHz),S21 on (dB),phase (deg),S21 off (dB),phase (deg)", "ghz db deg zero zero"),
    ],
)
def test_phases_find_their_own_magnitudes(header, columns, read):
    on, off = read(table(header, columns))
    assert (on.s, off.s) == (pytest.approx(S), pytest.approx([1, 1]))
    assert pick([on, off], "s21 OFF", "m.csv") is off
    with pytest.raises(tw.InputError, match="several curves like 'S21'"):
        pick([on, off], "S21", "m.csv")


@pytest.mark.parametrize(
    ("header", "columns", "message", "db"),
    [
        ("f (GHz),Magnitude", "ghz mag", "read as linear", [20, 0]),
        ("f (GHz),S21", "ghz count", "read as dB, but may not be", [0, 1]),
        ("f (GHz),S21 (dB),Phase", "ghz db deg", "read as degrees", [20, 0]),
        ("f (GHz),S21 (dB),Phase", "ghz db rad", "read as radians", [20, 0]),
        ("f (GHz),S21 (dB),S11 (deg)", "ghz db deg", "is left out", [20, 0]),
        ("f (GHz),on (dB),off (dB),phase (deg)", "ghz db db deg", "is left out", [20, 0]),
        ("f (GHz),Insertion loss (dB)", "ghz db", "sign is turned", [-20, 0]),
        ("f (GHz),S21,S21", "ghz db deg", "could be real and imaginary", [20, 0]),
        ("", "f db deg", "2 columns have no name", [20, 0]),
    ],
)
def test_assumptions_are_announced(header, columns, message, db, read):
    with pytest.warns(tw.TwpaWarning, match=message):
        traces = read(table(header, columns))
    assert traces[0].db.tolist() == db


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("Frequency, Formatted Data, Formatted Data", "f re im", "could be real and imaginary"),
        ("f (GHz),S21 (real)", "ghz re", "no magnitude"),
        ("f (GHz),gain (linear)", "ghz mag", "powers or of amplitudes"),
        ("f (GHz),S21 (linear)", "ghz re", "negative values"),
        ("f1 (GHz),f2 (GHz),a (dB),b (dB)", "ghz mag db db", "not clear which"),
    ],
)
def test_what_cannot_be_told_is_refused(header, columns, message, read):
    with pytest.raises(tw.InputError, match=f"m.csv: .*{message}"):
        read(table(header, columns))


@pytest.mark.parametrize("name", ["a.csv", "a.s2p", "a.ts"])
def test_exported_results_come_back_as_complex_traces(name, tmp_path):
    line = tw.ladder([tw.Cell(el.inductor(1e-9), el.capacitor(2e-13))])
    result = tw.simulate(line, [], [4e9, 5e9])
    tw.export(result, tmp_path / name)
    traces = read_traces(tmp_path / name)
    assert [trace.ports for trace in traces] == [(1, 1), (1, 2), (2, 1), (2, 2)]
    for trace in traces:
        assert trace.s == pytest.approx(result.s(*trace.ports))


def test_touchstone_is_known_by_its_option_line(read):
    (trace,) = read("# GHz S RI R 50\n4 .3 .4\n", "m.txt")
    assert (trace.name, trace.s.tolist()) == ("S11", [0.3 + 0.4j])


def test_the_plot_puts_each_trace_on_its_grid_in_its_ports_colour(tmp_path):
    (tmp_path / "m.csv").write_text("f_GHz,on S21 (dB),f_GHz,off S21 (dB)\n4,1,6,3\n5,2,7,4\n")
    ax = Figure().add_subplot()
    ax.plot([4, 7], [0, 0], label="S21", color="red")
    _, on, off = tw.plot.measured(tmp_path / "m.csv", ax).get_lines()
    assert (on.get_color(), off.get_color()) == ("red", "black")
    assert off.get_xydata().tolist() == [[6, 3], [7, 4]]


def test_thousands_are_not_taken_for_decimals(read):
    with pytest.raises(tw.InputError, match="line 2: '4,500' and '18.5' mix commas and points"):
        read("f (MHz)\tgain (dB)\n4,500\t18.5\n")
