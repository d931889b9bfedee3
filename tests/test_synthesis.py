import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import synthesis

KINETIC = {"kind": "kinetic", "inductance": "100 pH", "scaling_current": "100 uA"}


def design(cells=400, element=KINETIC, line=None, **tables):
    return tw.Design({"line": {"cells": cells, **(line or {})}, "element": element, **tables})


def reactance(part, frequency):
    return tw.dispersion.bloch(tw.Cell(part), frequency).abcd[:, 0, 1].imag


def chebyshev_closed_form(order, ripple):
    beta = np.log(1 / np.tanh(ripple * np.log(10) / 40))
    gamma, k = np.sinh(beta / (2 * order)), np.arange(1, order + 1)
    a, b = np.sin((2 * k - 1) * np.pi / (2 * order)), gamma**2 + np.sin(k * np.pi / order) ** 2
    g = [1, 2 * a[0] / gamma]
    for n in range(1, order):
        g.append(4 * a[n - 1] * a[n] / (b[n - 1] * g[-1]))
    return [*g, 1 if order % 2 else 1 / np.tanh(beta / 4) ** 2]


@pytest.mark.parametrize("order", range(1, 11))
def test_prototypes_match_their_closed_forms(order):
    assert synthesis.prototype(order) == pytest.approx(
        [1, *2 * np.sin((2 * np.arange(order) + 1) * np.pi / (2 * order)), 1], rel=1e-13
    )
    for ripple in (0.01, 0.5, 3):
        assert synthesis.prototype(order, ripple_db=ripple) == pytest.approx(
            chebyshev_closed_form(order, ripple), rel=1e-11
        )


@pytest.mark.parametrize("order", [3, 4])
def test_synthesised_filters_have_their_responses(order):
    x = np.linspace(0.1, 2, 12)
    ripple = (10**0.05 - 1) * np.polynomial.Chebyshev.basis(order)(x) ** 2
    low = tw.simulate(synthesis.ladder_filter(order, 8e9, ripple_db=0.5), [], 8e9 * x)
    high = tw.simulate(synthesis.ladder_filter(order, 8e9, ripple_db=0.5, poles=[0]), [], 8e9 / x)
    band = tw.simulate(
        synthesis.ladder_filter(order, 1e9, zeros=[6e9]), [], (x + np.sqrt(x**2 + 144)) / 2 * 1e9
    )
    assert abs(low.s()) ** 2 == pytest.approx(1 / (1 + ripple))
    assert abs(high.s()) ** 2 == pytest.approx(1 / (1 + ripple))
    assert abs(band.s()) ** 2 == pytest.approx(1 / (1 + x ** (2 * order)))


@pytest.mark.parametrize("order", [4, 7])
def test_a_diplexer_is_matched_and_splits_at_its_crossover(order):
    x = np.array([0.3, 0.9, 1, 1.2, 3])
    flat = tw.simulate(synthesis.diplexer(order, 8e9), [], 8e9 * x)
    assert abs(flat.s(3, 3)).max() < 1e-12
    assert abs(flat.s(1, 3)) ** 2 == pytest.approx(1 / (1 + x ** (2 * order)))
    sharp = tw.simulate(synthesis.diplexer(order, 8e9, ripple_db=0.1), [], 8e9 * x)
    assert abs(sharp.s(3, 3)).max() < 0.1
    assert [abs(sharp.s(arm, 3)[2]) ** 2 for arm in (1, 2)] == pytest.approx([0.5, 0.5], abs=1e-3)


@given(
    st.lists(st.integers(2, 80), min_size=1, max_size=7, unique=True),
    st.booleans(),
    st.sampled_from(["series", "shunt"]),
)
def test_both_foster_forms_give_the_wanted_reactance(marks, zero_first, branch):
    marks = np.sort(marks) * 0.5e9
    zeros, poles = (marks[::2], marks[1::2])[:: 1 if zero_first else -1]
    frequency = np.array([0.37e9, 6.13e9, 17.77e9, 55.1e9])
    x = frequency / 48e9
    shape = (
        np.prod((zeros[:, None] / 48e9) ** 2 - x**2, axis=0)
        / np.prod((poles[:, None] / 48e9) ** 2 - x**2, axis=0)
        * (-1 / x if zero_first else x)
    )
    wanted = 1.3 * 50 * shape if branch == "series" else -50 / (1.3 * shape)
    for form in (1, 2):
        assert reactance(
            synthesis.foster(1.3, 48e9, zeros=zeros, poles=poles, branch=branch, form=form),
            frequency,
        ) == pytest.approx(wanted, rel=1e-9)


def test_poles_and_zeros_that_do_not_alternate_are_named():
    with pytest.raises(
        tw.SynthesisError, match="the pole at 9.6 GHz and the pole at 9.7 GHz do not"
    ):
        design(filter={"poles": ["9.7 GHz", "9.6 GHz"], "zeros": ["9.8 GHz"]}).circuit()


@pytest.mark.parametrize(
    ("name", "values"),
    [
        (
            "ktwpa",
            [
                100e-12,
                2.0725e-12,
                4.925128e-9,
                53.55137e-15,
                *(40e-15 * (1 + 2 * 0.14161 * np.cos(2 * np.pi * np.arange(5) / 9))),
            ],
        ),
        (
            "btwpa-published",
            [
                2e-6,
                0.313662,
                65.8212e-12,
                96.2087e-15,
                168.6362e-12,
                1.197096e-12,
                2.992741e-9,
                93.78295e-15,
            ],
        ),
        ("jtwpa", [5e-6, 240.5218e-15, 26.32848e-15, 27.22853e-15, 392.6214e-12, 796.4918e-15]),
    ],
)
def test_the_published_component_values(name, values):
    design = tw.read_design(name)
    design = (
        design.with_values({"element.law": "exact", "element.order": None})
        if "btwpa" in name
        else design
    )
    assert sorted(c.value for c in design.components()) == pytest.approx(
        sorted(values), rel=2e-5, abs=0
    )


def test_the_published_taylor_coefficients_and_stopbands():
    laws = [
        next(
            row[3]
            for row in tw.read_design(f"{n}-published").circuit().to_rows()
            if row[0] == "NL_1"
        )
        for n in ("ktwpa", "btwpa")
    ]
    kinetic, squid = ([float(x) for x in law[5:].split(",")[1:]] for law in laws)
    assert kinetic == pytest.approx([0, 1.083107e-3], rel=1e-6)
    assert squid == pytest.approx([0.4, 0.16, -0.0026667, -0.0277333], abs=1e-7)
    assert np.ravel(tw.read_design("ktwpa").stopbands(0, 40e9)) / 1e9 == pytest.approx(
        [9.6963, 9.7100, 25.8424, 29.7792], abs=2e-4
    )


def test_the_two_stopband_example():
    wanted = [{"frequency": 8e9, "upper_edge": 8.2e9}, {"frequency": 24e9, "lower_edge": 22e9}]
    assert synthesis.loading_coefficients(wanted, order=3) == pytest.approx(
        {1: 0.05053, 3: 0.19217}, abs=1e-5
    )
    assert synthesis.loading_coefficients(wanted) == pytest.approx(
        {1: 0.05085, 3: 0.18852}, abs=1e-5
    )
    assert (
        len(design(element={**KINETIC, "inductance": "53 pH"}, stopband=wanted).supercell()) == 59
    )


@given(st.integers(0, 10**6))
def test_requested_edges_are_met_on_the_lattice(seed):
    random = np.random.default_rng(seed)
    base, requests = random.uniform(6e9, 12e9), []
    for multiple in np.sort(random.choice([1, 2, 3], random.integers(1, 4), replace=False)):
        measure, half = (
            random.choice(["upper_edge", "lower_edge", "width"]),
            random.uniform(0.035, 0.06),
        )
        requests.append(
            {
                "frequency": base * multiple,
                measure: base
                * multiple
                * {"upper_edge": 1 + half, "lower_edge": 1 - half, "width": 2 * half}[measure],
            }
        )
    notch = {
        "filter": {
            "poles": [0.7 * base],
            "zeros": [0.705 * base],
            "branch": random.choice(["series", "shunt"]),
            "every": int(random.integers(1, 5)),
        }
    }
    element = [
        KINETIC,
        {"kind": "junction", "critical_current": "5 uA", "plasma_frequency": "150 GHz"},
    ][seed % 2]
    with tw.base.errors.collected_warnings():
        cells = design(
            element=element,
            stopband=requests,
            loading={"elements": random.choice(["C", "L", "both"])},
            **(notch if seed % 3 else {}),
        ).supercell()
    gaps = np.array(tw.dispersion.stopbands(cells, 1e9, 60e9))
    for request in requests:
        (measure, value) = list(request.items())[1]
        lower, upper = max(
            gaps,
            key=lambda gap: (
                min(gap[1], 1.1 * request["frequency"]) - max(gap[0], 0.9 * request["frequency"])
            ),
        )
        assert {"upper_edge": upper, "lower_edge": lower, "width": upper - lower}[
            measure
        ] == pytest.approx(value, rel=1e-6)
        assert abs(tw.dispersion.bloch(cells, [lower, upper]).half_trace) == pytest.approx(
            1, abs=1e-6
        )


@pytest.mark.parametrize(
    "request_", [{"frequency": 3e9, "upper_edge": 3.2e9}, {"frequency": 20e9, "width": 2e9}]
)
def test_a_loaded_band_pass_line_in_either_band(request_):
    line = design(line={"cutoff": "48 GHz"}, filter={"zeros": ["9.5 GHz"]}, stopband=request_)
    with tw.base.errors.collected_warnings():
        lower, upper = max(
            line.stopbands(0.8 * request_["frequency"], 1.3 * request_["frequency"]),
            key=lambda gap: gap[1] - gap[0],
        )
    assert (upper if "upper_edge" in request_ else upper - lower) == pytest.approx(
        list(request_.values())[1], rel=1e-6
    )


@pytest.mark.parametrize("measure", ["upper_edge", "lower_edge", "width"])
def test_an_impossible_stopband_is_refused_with_the_widest_that_can_be_had(measure):
    def line(value):
        return design(stopband={"frequency": 10e9, measure: value})

    with pytest.raises(tw.SynthesisError, match="The widest that can be had") as caught:
        line({"upper_edge": 17e9, "lower_edge": 5e9, "width": 9e9}[measure]).circuit()
    widest = float(re.search(rf"{measure} (\S+) GHz", str(caught.value))[1]) * 1e9
    assert line(widest).loading()[1] == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.parametrize("branch", ["series", "shunt"])
def test_every_phase_matching_resonator_blocks_at_its_pole_and_keeps_the_element(branch, form):
    line = design(
        40,
        filter={
            "poles": ["9.7 GHz"],
            "zeros": ["9.8 GHz"],
            "branch": branch,
            "foster_form": form,
            "every": 4,
        },
    )
    gain = tw.simulate(line.circuit(), [], [9.7e9, 9.8e9, 5e9]).gain_db()
    assert gain[0] < -100 < -0.2 < gain[1:].min()
    assert [(c.value, c.count) for c in line.components() if c.kind == "kinetic"] == [
        (pytest.approx(1e-10), 40)
    ]


def test_filters_too_far_apart_are_warned_of():
    with pytest.warns(
        tw.TwpaWarning, match=r"every 14 cells is past a quarter wavelength \(12.7 cells\)"
    ):
        design(filter={"poles": ["9.7 GHz"], "zeros": ["9.8 GHz"], "every": 14}).circuit()


def test_a_high_pass_line_takes_its_element_in_the_shunt():
    tables = {"filter": {"poles": ["0 Hz"]}, "line": {"cutoff": "3 GHz"}}
    with pytest.raises(tw.SynthesisError, match='element.branch = "shunt"'):
        design(**tables).circuit()
    line = design(
        element={"kind": "junction", "critical_current": "0.5 uA", "branch": "shunt"}, **tables
    )
    assert line.stopbands(0, 20e9) == [pytest.approx((0, 3e9 / np.sqrt(2)))]
    assert tw.dispersion.bloch(line.supercell(), [6e9]).k[0] < 0


@pytest.mark.parametrize(
    ("line", "power"), [({"cell": "tee"}, 1), ({"cell": "pi"}, -1), ({"order": 3}, 1)]
)
def test_symmetric_cells_have_a_real_bloch_impedance(line, power):
    symmetric = design(20, line=line)
    wave = tw.dispersion.bloch(symmetric.supercell(), [0.6 / (np.pi * 2e-12)])
    assert (wave.impedance[0], wave.k[0]) == pytest.approx((50 * 0.8**power, 2 * np.arcsin(0.6)))
    result = tw.simulate(symmetric.circuit(), [], [40e9])
    assert result.s(1, 1) == pytest.approx(result.s(2, 2))


def test_the_kerr_free_flux_of_a_snail_removes_the_cubic_term():
    snail = {
        "kind": "snail",
        "critical_current": "5 uA",
        "ratio": 0.25,
        "law": "taylor",
        "order": 2,
    }
    _, c1, c2 = design(element=snail).supercell()[0].series.values
    assert abs(c1) > 0.1
    assert c2 == pytest.approx(c1**2, abs=1e-9)


def test_an_element_too_large_for_the_cell_is_refused():
    with pytest.raises(tw.SynthesisError, match="100 pH exceeds the 56.27 pH"):
        design(line={"cutoff": "200 GHz"}).circuit()


def test_apodising_removes_the_ripple_beside_a_stopband():
    def reflection(ramp):
        line = design(
            1000,
            stopband={"frequency": 10e9, "width": 1e9},
            loading={"apodise": ramp},
            line={"cell": "tee"},
        )
        return abs(tw.dispersion.line_s(line.cells(), np.linspace(8e9, 9e9, 200))[:, 0, 0]).max()

    assert reflection(400) < reflection(0) / 10


@pytest.mark.parametrize("fill", [False, True])
def test_a_floquet_taper_weakens_the_ends_and_keeps_the_match(fill):
    line = design(
        element={"kind": "junction", "critical_current": "5 uA"},
        taper={"cells": 100, "edge": 0.1, "fill": fill},
    )
    inductance = [row[3] for row in line.circuit().to_rows() if row[0].startswith("Lj")]
    assert inductance == pytest.approx(inductance[::-1], rel=1e-12, abs=0)
    assert inductance[0] / inductance[200] == pytest.approx(0.1, abs=1e-3)
    assert tw.simulate(line.circuit(), [], [6e9]).gain_db(1, 1)[0] < -24


def test_an_impedance_taper_matches_unequal_ports():
    circuit = design(2000, line={"end_impedance": "200 ohm", "cell": "pi"}).circuit()
    assert circuit.ports == {1: 50, 2: 200}
    assert tw.simulate(circuit, [], [6e9]).gain_db(1, 1)[0] < -40


def test_diplexers_round_a_line_make_one_four_port():
    diplexer = {"kind": "diplexer", "order": 7, "crossover": "8 GHz"}
    circuit = design(50, before=diplexer, after=diplexer).circuit()
    result = tw.simulate(circuit, [], [4e9, 16e9])
    assert result.gain_db(2, 1)[0] > -0.1 > -80 > result.gain_db(2, 1)[1]
    assert result.gain_db(4, 3)[1] > -0.1 > -80 > result.gain_db(4, 3)[0]


def test_the_phase_matching_formula_gives_its_lattice_values():
    ktwpa = tw.read_design("ktwpa-published").with_values(
        {"pump.current": "30 uA", "pump.detuning": "3 GHz"}
    )
    assert ktwpa.matched_pump() == pytest.approx(9.191e9, abs=1e6)
    assert tw.read_design("btwpa-published").matched_pump() == pytest.approx(15.004e9, abs=1e6)
    ks, ki, kp = tw.dispersion.bloch(ktwpa.supercell(), [6e9, 12.2e9, 9.1e9]).k
    assert ktwpa.phase_mismatch([6e9]) == pytest.approx(
        ks + ki - 2 * kp + kp * 0.3**2 / 4, rel=1e-6
    )


def test_a_counter_propagating_idler_is_matched_on_a_band_pass_line():
    tables = {
        "line": {"cutoff": "48 GHz"},
        "filter": {"zeros": ["9.5 GHz"]},
        "signal": {"start": "5 GHz", "stop": "12 GHz"},
    }
    line = design(
        300,
        pump={"frequency": "9 GHz", "current": "10 uA", "idler": "backward", "detuning": "1 GHz"},
        **tables,
    )
    pump = line.matched_pump()
    ks, ki, kp = tw.dispersion.bloch(line.supercell(), [pump - 1e9, pump + 1e9, pump]).k
    assert abs(ks - ki - 2 * kp) < 1e-3 < abs(ks + ki - 2 * kp)


def test_the_coupled_mode_estimate_is_close_where_its_assumptions_hold():
    btwpa = tw.read_design("btwpa-published")
    assert btwpa.estimated_gain_db([7.2e9, 7.5e9]) == pytest.approx(
        btwpa.simulate(signal=[7.2e9, 7.5e9], harmonics=4, sidebands=3).gain_db(), abs=0.7
    )
    jtwpa = tw.read_design("jtwpa").with_values({"pump.current": "1.5 uA"})
    assert jtwpa.estimated_gain_db([6e9]) == pytest.approx(
        jtwpa.simulate(signal=[6e9]).gain_db(), abs=0.7
    )


def test_an_automatic_pump_beats_the_formula():
    line = tw.read_design("ktwpa-published").with_values({"pump.frequency": "auto"})
    assert line.drives()[0].frequency - line.matched_pump() > 0.3e9
    assert line.simulate(signal=np.linspace(5e9, 7e9, 16)).gain_db().mean() > 19
