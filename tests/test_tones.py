"""Several strong tones, and compression."""

import itertools

import numpy as np
import pytest
from circuits import junction_line, reference

import pytwpa as tw
from pytwpa import elements as el

PUMP = tw.Pump(frequency=7e9, current=7e-7)


def three_wave_line(loss_tangent=0.0):
    return tw.ladder(
        [
            tw.Cell(
                el.rf_squid(2e-6, 0.8, flux=0.37) | el.capacitor(2e-13),
                el.capacitor(5e-14, loss_tangent=loss_tangent),
            )
        ]
        * 50
    )


@pytest.mark.parametrize(
    "circuit", [junction_line(60, 2e-3), three_wave_line(2e-3)], ids=["4wm", "3wm"]
)
def test_a_weak_second_tone_reproduces_scatter(circuit, every_solver):
    pump = tw.Pump(frequency=7e9, current=4e-7)
    result = tw.simulate(circuit, pump, [5.13e9], harmonics=4, sidebands=4)
    point = tw.solve_pump(
        circuit, [pump, tw.Pump(frequency=5.13e9, current=1e-12)], harmonics=(4, 1)
    )
    assert point.output_wave(2, (0, 1)) / 1e-12 == pytest.approx(result.s(2, 1)[0], abs=1e-7)
    photons = point.output_power(2, (2, -1)) / 8.87e9 / (1e-24 * 25 / 5.13e9)
    assert 10 * np.log10(photons) == pytest.approx(
        20 * np.log10(abs(result.s(2, 1, -2)[0])), abs=1e-3
    )


@pytest.mark.parametrize("circuit", [junction_line(), three_wave_line()], ids=["4wm", "3wm"])
@pytest.mark.parametrize("harmonics", [(4, 3), 4])
def test_lossless_lines_obey_manley_rowe(circuit, harmonics):
    tones, currents = np.array([7e9, 5.13e9]), np.array([4e-7, 1.5e-7])
    point = tw.solve_pump(
        circuit,
        [tw.Pump(frequency=f, current=i) for f, i in zip(tones, currents, strict=True)],
        harmonics=harmonics,
    )
    modes = [
        m
        for m in itertools.product(range(-4, 5), range(-4, 5))
        if m @ tones > 0 and (abs(m[1]) < 4 if harmonics != 4 else sum(map(abs, m)) < 5)
    ]
    power = np.array([point.output_power(1, mode) + point.output_power(2, mode) for mode in modes])
    assert power.sum() == pytest.approx((currents**2).sum() * 25, rel=1e-8, abs=0)
    assert (power / (modes @ tones)) @ modes == pytest.approx(
        currents**2 * 25 / tones, rel=1e-7, abs=0
    )
    assert np.sort(power)[-3] > 1e-4 * power.max()


def test_loss_stays_loss_at_products_of_negative_frequency():
    drives = [tw.Pump(frequency=5e9, current=4e-7), tw.Pump(frequency=11.3e9, current=3e-7)]
    forward, swapped = (
        tw.solve_pump(junction_line(40, 0.02), order, harmonics=3)
        for order in (drives, drives[::-1])
    )
    lossless = tw.solve_pump(junction_line(40), drives, harmonics=3)
    assert forward.output_power(2, (2, -1)) == pytest.approx(
        swapped.output_power(2, (-1, 2)), rel=1e-7, abs=0
    )
    assert 0 < forward.output_power(2, (2, -1)) < lossless.output_power(2, (2, -1))


@pytest.mark.parametrize("ratio", [(2, 1), (3, 1)])
def test_commensurate_tones_equal_one_periodic_drive(ratio):
    """Products that coincide must add as amplitudes, so the slower tone's phase matters."""
    circuit, (high, low) = junction_line(20), ratio
    waves = []
    for phase in (0.0, 0.8):
        drives = [
            tw.Pump(frequency=high * 3e9, current=4e-7),
            tw.Pump(frequency=low * 3e9, current=3e-7, phase=phase),
        ]
        locked = tw.solve_pump(circuit, drives, harmonics=9)
        apart = tw.solve_pump(
            circuit,
            [drives[0], tw.Pump(frequency=low * 3e9 + 1, current=3e-7, phase=phase)],
            harmonics=9,
        )
        same = [
            (1 + k * low, -k * high) for k in range(-4, 5) if abs(1 + k * low) + abs(k * high) <= 9
        ]
        waves.append(locked.output_wave(2, (1, 0)))
        assert waves[-1] == pytest.approx(
            sum(apart.output_wave(2, mode) for mode in same), rel=2e-4
        )
    assert abs(abs(waves[0]) / abs(waves[1]) - 1) > 1e-7
    assert tw.scatter(locked, [4.1e9], sidebands=4).commutation_error.max() < 1e-9


def test_scattering_about_two_pumps_equals_a_weak_third_tone(tmp_path):
    circuit, pumps = (
        junction_line(30, 1e-3),
        [tw.Pump(frequency=6.1e9, current=4e-7), tw.Pump(frequency=8.37e9, current=4e-7)],
    )
    result = tw.simulate(circuit, pumps, [5.03e9], harmonics=(3, 3), sidebands=(3, 3))
    point = tw.solve_pump(
        circuit, [*pumps, tw.Pump(frequency=5.03e9, current=1e-12)], harmonics=(3, 3, 1)
    )
    for mode in [(0, 0), (-1, -1), (-1, 1)]:  # gain, amplified idler, converted copy
        frequency = abs(5.03e9 + np.dot(mode, [6.1e9, 8.37e9]))
        expected = point.output_wave(2, (*mode, 1)) / 1e-12 * np.sqrt(5.03e9 / frequency)
        assert result.s(2, 1, mode)[0] == pytest.approx(expected, abs=1e-6)
    result.save(tmp_path / "two.nc")
    assert tw.load(tmp_path / "two.nc").s(2, 1, (-1, -1)) == result.s(2, 1, (-1, -1))


def test_compression_starts_from_scatter_and_finds_the_one_decibel_point(tmp_path):
    circuit = tw.ladder(
        [tw.Cell(el.junction(1.2e-6) | el.capacitor(3e-13), el.capacitor(1.1e-13))] * 200
    )
    result = tw.compress(circuit, PUMP, 6.83e9, np.linspace(-120, -90, 7), spacing=1e5)
    small = tw.simulate(circuit, PUMP, [6.83e9]).gain_db()[0]
    assert result.gain_db[0] == pytest.approx(small, abs=0.06)
    harmonics = tuple(result.dataset.harmonics.tolist())
    at_point = tw.solve_pump(
        circuit,
        [PUMP, tw.Pump(frequency=6.83e9, power_dbm=result.input_p1db_dbm)],
        harmonics=harmonics,
    )
    gain = 10 * np.log10(at_point.output_power(2, (0, 1)) / 1e-3) - result.input_p1db_dbm
    assert gain == pytest.approx(float(result.dataset.small_signal_gain_db) - 1, abs=0.005)
    assert (np.diff(result.dataset.pump_remaining_db) < 0).all()
    # For close tones, the cubic term that compresses one tone also sets the intercept.
    relative = 10 ** (
        (result.gain_db[1] - float(result.dataset.small_signal_gain_db)) / 20
    ) * np.exp(1j * result.phase[1])
    assert result.input_ip3_dbm == pytest.approx(
        result.power_dbm[1] - 10 * np.log10(abs(relative - 1)), abs=0.1
    )
    result.save(tmp_path / "c.nc")
    assert tw.load(tmp_path / "c.nc").dataset.identical(result.dataset)


def test_a_curve_that_does_not_compress_says_so():
    with pytest.warns(tw.TwpaWarning, match="Raise the highest power"):
        result = tw.compress(junction_line(), PUMP, 6.43e9, [-140, -130], harmonics=(5, 2))
    assert np.isnan(result.input_p1db_dbm)


@pytest.mark.parametrize("dbm", [-130, -110])
def test_a_mixing_product_at_the_band_edge_does_not_stall_a_cold_start(dbm):
    circuit, case, _ = reference("jtwpa_lossy")  # 3·fp + 2·fs lies just under its cutoff

    def solve(power, start):
        drives = [tw.Pump(**case["pump"]), tw.Pump(frequency=6e9, power_dbm=power)]
        return tw.solve_pump(circuit, drives, harmonics=(5, 2), start=start)

    warm = None
    for power in (-190, dbm - 4, dbm):
        warm = solve(power, warm)
    cold = solve(dbm, None)
    assert cold.output_wave(2, (0, 1)) == pytest.approx(
        warm.output_wave(2, (0, 1)), rel=1e-6, abs=0
    )
