"""Published amplifiers (M. Malnou, github.com/MaxMalnou/twpa_design) and other known values."""

import numpy as np
import pytest
from circuits import JPA, JPA_PUMP, reference

import pytwpa as tw
from pytwpa import elements as el

KTWPA_SIGNAL = [4e9, 5e9, 6e9, 7e9]


@pytest.mark.parametrize(
    "name", ["ktwpa", "btwpa", "jtwpa_lossy", "floquet_jtwpa", "diplexed_jtwpa"]
)
def test_reference_amplifiers(name):
    circuit, case, known = reference(name)
    settings = {key: case[key] for key in ("harmonics", "sidebands", "dc")}
    result = tw.simulate(circuit, tw.Pump(**case["pump"]), known["frequency"], **settings)
    out, into = case["out_port"], case["in_port"]
    checked = np.searchsorted(known["frequency"], known["check_frequency"] - 1)
    bound = 1e-8 * abs(known["check_s"]).max()
    assert abs(result.to_network().s[checked] - known["check_s"]).max() < bound
    conversion = np.array([abs(result.s(out, into, int(mode))) for mode in known["modes"]]).T
    assert abs(conversion[checked] - np.sqrt(known["check_conversion"])).max() < bound
    published = 10 * np.log10(known["power"][:, out - 1, into - 1] + 1e-300)
    floor, gain_bound, efficiency_bound = (
        (10, 0.25, 0.01) if name == "ktwpa" else (-10, 0.002, 1e-3)
    )
    assert abs(result.gain_db(out, into) - published)[published > floor].max() < gain_bound
    assert (
        abs(result.quantum_efficiency(out, into) - known["quantum_efficiency"])[
            published > 10
        ].max()
        < efficiency_bound
    )
    assert result.commutation_error.max() <= 1e-9


def shunts(c1):
    return [el.capacitor(40e-15 * (1 + 2 * c1 * np.cos(2 * np.pi * n / 9))) for n in range(9)]


@pytest.fixture(scope="module")
def ktwpa():
    """The paper's line, with its loading coefficient as published."""

    def build(element):
        resonant = (element + el.inductor(2.072484e-12)) | (
            el.inductor(4.925128e-9) + el.capacitor(53.55137e-15)
        )
        return tw.ladder(
            [
                tw.Cell(resonant if n == 8 else element, shunt)
                for n, shunt in enumerate(shunts(0.1416095))
            ]
            * 556
        )

    return {
        "taylor": build(el.taylor(1e-10, [0, 1.083107e-3])),
        "exact": build(el.kinetic(1e-10, 1e-4)),
    }


@pytest.mark.parametrize(
    ("law", "current", "harmonics", "sidebands", "gains", "efficiency"),
    [
        ("taylor", 22e-6, 7, 4, [19.445, 20.522, 20.628, 18.561], 0.854),
        ("taylor", 22e-6, 11, 8, [18.319, 19.612, 20.273, 19.749], 0.972),
        ("taylor", 22e-6, 15, 12, [18.317, 19.589, 20.248, 19.750], 0.972),
        ("exact", 22e-6, 15, 12, [15.604, 16.381, 16.428, 15.057], None),
        ("exact", 24e-6, 15, 12, [20.427, 22.347, 23.406, 23.231], None),
    ],
)
def test_ktwpa_by_truncation(ktwpa, law, current, harmonics, sidebands, gains, efficiency):
    result = tw.simulate(
        ktwpa[law],
        tw.Pump(frequency=9.1e9, current=current),
        KTWPA_SIGNAL,
        harmonics=harmonics,
        sidebands=sidebands,
    )
    assert result.gain_db(2, 1) == pytest.approx(gains, abs=1e-3)
    assert efficiency is None or result.quantum_efficiency(2, 1)[-1] == pytest.approx(
        efficiency, abs=1e-3
    )


def test_ktwpa_settles_by_itself_and_shows_the_published_error(ktwpa):
    pump = tw.Pump(frequency=9.1e9, current=22e-6)
    result = tw.simulate(ktwpa["taylor"], pump, KTWPA_SIGNAL)
    assert result.gain_db() == pytest.approx([18.317, 19.589, 20.248, 19.750], abs=0.05)
    assert result.truncation_error_db <= 0.05
    with pytest.warns(tw.TwpaWarning, match="has not settled at 7 harmonics and 4 sidebands"):
        published = tw.simulate(
            ktwpa["taylor"], pump, KTWPA_SIGNAL, harmonics=7, sidebands=4, check_truncation=True
        )
    assert published.truncation_error_db == pytest.approx(1.19, abs=0.01)


@pytest.mark.parametrize(
    ("frequency", "current", "gains"),
    [
        (9.0e9, 20e-6, [13.730, 13.858]),
        (8.9e9, 20e-6, [13.497, 13.700]),
        (9.15e9, 21.5e-6, [17.165, 17.619]),
        (9.2e9, 22.5e-6, [19.464, 19.552]),
    ],
)
def test_pumps_at_which_plain_newton_stalls(ktwpa, frequency, current, gains):
    result = tw.simulate(
        ktwpa["taylor"],
        tw.Pump(frequency=frequency, current=current),
        [5e9, 6e9],
        harmonics=7,
        sidebands=4,
    )
    assert result.gain_db() == pytest.approx(gains, abs=1e-3)


@pytest.mark.parametrize(("frequency", "current"), [(9.1e9, 22.22e-6), (9.009e9, 22e-6)])
def test_a_neighbouring_pump_takes_three_steps(ktwpa, frequency, current):
    start = tw.solve_pump(ktwpa["taylor"], tw.Pump(frequency=9.1e9, current=22e-6), harmonics=7)
    nearby = tw.Pump(frequency=frequency, current=current)
    warm, cold = (
        tw.solve_pump(ktwpa["taylor"], nearby, harmonics=7, start=point) for point in (start, None)
    )
    assert warm.newton_steps <= 3 < cold.newton_steps
    assert warm.output_wave(2) == pytest.approx(cold.output_wave(2), rel=1e-8)


def test_the_synthesised_ktwpa_gives_the_published_curve():
    gain = tw.read_design("ktwpa-published").simulate(signal=[*KTWPA_SIGNAL, 8e9]).gain_db()
    assert gain[:4] == pytest.approx([19.445, 20.522, 20.628, 18.561], abs=0.01)
    assert abs(gain[4]) < 2.5


@pytest.mark.parametrize(
    ("name", "dc", "gains"),
    [
        ("btwpa-published", False, [15.811, 20.021]),
        ("btwpa-published", True, [17.103, 20.057]),
    ],
)
def test_btwpa_with_and_without_the_dc_mode(name, dc, gains):
    result = tw.read_design(name).simulate(signal=[7.0e9, 7.2e9], harmonics=6, sidebands=5, dc=dc)
    assert result.gain_db() == pytest.approx(gains, abs=3e-3)


def test_the_small_amplifier(every_solver):
    result = tw.simulate(tw.Circuit.from_rows(JPA), JPA_PUMP, [4.6e9, 4.7e9, 4.75e9])
    assert result.s(1, 1)[:2] == pytest.approx(
        [0.79463844 - 0.61074824j, 0.38523539 - 1.01460270j], abs=2e-7
    )
    assert result.gain_db(1, 1)[2] == pytest.approx(13.30234, abs=2e-5)


def test_the_small_amplifier_with_two_tones(every_solver):
    point = tw.solve_pump(
        tw.Circuit.from_rows(JPA),
        [JPA_PUMP, tw.Pump(frequency=4.35001e9, current=2.65e-9)],
        harmonics=(7, 7),
    )
    assert point.element_phase("Lj1", (1, 0)) / 2 == pytest.approx(
        0.12339859 + 0.07922607j, abs=3e-8
    )
    assert point.element_phase("Lj1", (0, 1)) / 2 == pytest.approx(
        0.00134982 + 0.00671372j, abs=3e-8
    )


def test_the_third_harmonic_appendix():
    """The stopband lowers the peaks of 3f and 5f by 20.5 and 26.7 dB; without it QE is 0.55 to
    0.76.
    """
    wire, pump = el.taylor(1e-10, [0, 1.083107e-3]), tw.Pump(frequency=9.1e9, current=22e-6)
    lines = [
        tw.ladder([tw.Cell(wire, shunt) for shunt in shunts(c1)] * 556) for c1 in (0.1416095, 0)
    ]
    results = [
        tw.simulate(line, pump, np.linspace(4e9, 8e9, 81), harmonics=7, sidebands=4)
        for line in lines
    ]
    with_gap, without = (
        10 * np.log10(r.dataset.pump_power.sel(harmonic=[3, 5]).max("cell").values) for r in results
    )
    assert without - with_gap == pytest.approx([20.5, 26.7], abs=0.1)
    efficiency = results[1].quantum_efficiency()
    assert (efficiency.min(), efficiency.max()) == pytest.approx((0.55, 0.76), abs=0.01)


def test_the_flat_example_betters_the_papers_ktwpa_with_no_larger_component():
    flat, paper = (tw.read_design(name) for name in ("ktwpa-flat", "ktwpa"))
    for kind in ("capacitor", "inductor"):
        ours, theirs = (
            max(part.value for part in design.components() if part.kind == kind)
            for design in (flat, paper)
        )
        assert ours <= theirs
    result = flat.simulate(signal=np.linspace(4e9, 8e9, 1001), out_modes=[0])
    assert 20 <= result.gain_db().min() <= result.gain_db().max() <= result.gain_db().min() + 1
    assert result.quantum_efficiency().min() > 0.95
    assert max(result.gain_db(port, port).max() for port in (1, 2)) < -10
