"""Whether a design meets its [target], and a smooth cost that falls to zero when it does."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pytwpa.analysis.figures import inside
from pytwpa.analysis.fridge import peak_share, pump_power_dbm, snr_improvement_db
from pytwpa.base.arrays import Floats, Ints
from pytwpa.base.stored import attributes_of, values_of
from pytwpa.base.units import show
from pytwpa.circuit.kinds import Kind
from pytwpa.design.components import limits_for, principal_values
from pytwpa.design.schema import Fabrication, Target
from pytwpa.solver.pump.state import Problem, SteadyState
from pytwpa.solver.result import Result

# The cost aims this far inside each limit, in dB, so that it does not creep up on them.
SLACK = 0.05
# Decibels of cost for a unit of QE or of peak current, and for a decibel of reflection.
PER_EFFICIENCY, PER_SHARE, PER_REFLECTION = 30.0, 30.0, 0.5
PER_LOG_VALUE = 20.0  # and for a factor e outside [fabrication]
PUMP_DISTANCE = "pump's distance from the band"
HARDWARE = ("pump power", "peak current", "components outside their limits", PUMP_DISTANCE)
OSCILLATION = "self-oscillation"  # by the result's verdict, or without one by its group delay
_NEAR_OSCILLATION = 0.5  # the round-trip amplitude that is warned of: 6 dB short of oscillating
Places = tuple[Ints, Ints, Ints, Ints]  # indices into each of the curves


@dataclass(frozen=True)
class Check:
    """One line of a target: the worst value in the band, against its limit."""

    name: str
    value: float
    limit: float
    unit: str
    is_upper_limit: bool

    @property
    def met(self) -> bool:
        return bool(self.value <= self.limit if self.is_upper_limit else self.value >= self.limit)

    def __str__(self) -> str:
        if self.name == OSCILLATION:
            return "the circuit oscillates: MISSED"
        bound = "at most" if self.is_upper_limit else "at least"
        return (
            f"{self.name} {show(self.value, self.unit)} ({bound} {show(self.limit, self.unit)}): "
            f"{'met' if self.met else 'MISSED'}"
        )


@dataclass(frozen=True, eq=False)
class Curves:
    """Over the band's frequencies."""

    gain: Floats
    efficiency: Floats
    reflections: Floats  # [(input, output), f], in dB
    improvement: Floats  # of the ratio of signal to noise, in dB; zero unless it is aimed at
    oscillates: bool = False

    @classmethod
    def of(
        cls,
        result: Result,
        ports: tuple[int, int],
        target: Target,
        off: Result | None,
        next_kelvin: float | None,
    ) -> "Curves":
        """`off` is the unpumped result, which only a target for the SNR needs."""
        band = inside(result.frequency, target.band)
        improvement: Floats = np.zeros(len(band))
        if target.snr_improvement is not None:
            assert off is not None and next_kelvin is not None
            improvement = snr_improvement_db(result, off, ports, next_kelvin)
        ends = (
            [result.gain_db(port, port)[band] for port in ports[::-1]]
            if target.reflection is not None
            else []
        )
        return cls(
            result.gain_db(*ports)[band],
            result.quantum_efficiency(*ports)[band],
            np.array(ends).reshape(-1, band.sum()),
            improvement[band],
            bool(attributes_of(result)["oscillates"]),
        )

    def extremes(self, parts: int) -> tuple["Curves", Places]:
        """Return each curve's worst points in so many parts of the band, and where they are.

        A ripple's phase changes quickly with every key, and its envelope does not.
        """
        count = len(self.gain)
        spans = np.array_split(np.arange(count), min(parts, count))

        def highest(curve: Floats) -> Ints:
            return np.array([span[curve[span].argmax()] for span in spans])

        gain = np.concatenate([highest(self.gain), highest(-self.gain)])
        efficiency = highest(-self.efficiency)
        ends = np.array([highest(end) for end in self.reflections], dtype=int).reshape(
            -1, len(spans)
        )
        places = gain, efficiency, ends, highest(-self.improvement)
        return self.at(places), places

    def at(self, places: Places) -> "Curves":
        return Curves(
            self.gain[places[0]],
            self.efficiency[places[1]],
            np.take_along_axis(self.reflections, places[2], axis=1),
            self.improvement[places[3]],
            self.oscillates,
        )


def component_excess(problem: Problem, fabrication: Fabrication) -> Floats:
    """Return how far each element is outside its limits, as a logarithm. It is negative inside."""
    elements = problem.network.elements
    bounds = np.array([limits_for(kind, fabrication) or (1e-300, 1e300) for kind in Kind])[
        elements.kinds
    ]
    value = np.log(np.maximum(abs(principal_values(elements)[0]), 1e-299))
    return np.asarray(np.maximum(np.log(bounds[:, 0]) - value, value - np.log(bounds[:, 1])))


def hardware_excess(target: Target, fabrication: Fabrication, steady: SteadyState) -> Floats:
    """Return in dB of cost how far (pump power, peak current, the worst component) are too high."""
    excess = np.zeros(3)
    if target.pump_power is not None:
        excess[0] = pump_power_dbm(steady.problem) - target.pump_power + SLACK
    if target.peak_current is not None:
        excess[1] = PER_SHARE * (peak_share(steady) - target.peak_current) + SLACK
    # Components that no key moves may sit right on a limit, so they are given no slack inside it.
    if (
        fabrication.model_fields_set
        and (outside := component_excess(steady.problem, fabrication).max()) > 1e-9
    ):
        excess[2] = PER_LOG_VALUE * outside + SLACK
    return np.maximum(excess, 0)


def pump_distance(target: Target, frequency: float) -> float:
    """Return how far a pump lies outside the band. It is negative inside."""
    return float(max(target.band[0] - frequency, frequency - target.band[1]))


def checks_of(
    target: Target, fabrication: Fabrication, curves: Curves, steady: SteadyState
) -> list[Check]:
    found = [Check("gain", float(curves.gain.min()), target.gain, "dB", False)]
    if target.ripple is not None:
        found.append(Check("ripple", float(np.ptp(curves.gain)), target.ripple, "dB", True))
    if target.quantum_efficiency is not None:
        found.append(
            Check(
                "quantum efficiency",
                float(curves.efficiency.min()),
                target.quantum_efficiency,
                "",
                False,
            )
        )
    if target.reflection is not None:
        found.append(
            Check("reflection", float(curves.reflections.max()), target.reflection, "dB", True)
        )
    if target.pump_power is not None:
        found.append(
            Check("pump power", pump_power_dbm(steady.problem), target.pump_power, "dBm", True)
        )
    if target.peak_current is not None:
        found.append(Check("peak current", peak_share(steady), target.peak_current, "", True))
    if target.snr_improvement is not None:
        least = float(curves.improvement.min())
        found.append(Check("SNR improvement", least, target.snr_improvement, "dB", False))
    if target.pump_distance is not None and steady.problem.pumps:
        nearest = min(pump_distance(target, pump.frequency) for pump in steady.problem.pumps)
        found.append(Check(PUMP_DISTANCE, nearest, target.pump_distance, "Hz", False))
    if curves.oscillates:
        found.append(Check(OSCILLATION, 1, 0, "", True))
    if fabrication.model_fields_set:
        outside = component_excess(steady.problem, fabrication) > 1e-9
        found.append(Check("components outside their limits", float(outside.sum()), 0, "", True))
    return found


def worst_of(checks: Iterable[Check]) -> list[Check]:
    """Return the worst check of each name."""
    by_name: dict[str, list[Check]] = {}
    for check in checks:
        by_name.setdefault(check.name, []).append(check)
    return [
        max(group, key=lambda check: check.value if check.is_upper_limit else -check.value)
        for group in by_name.values()
    ]


def shortfalls(target: Target, curves: Curves) -> tuple[Floats, Floats, Floats, Floats]:
    """Return signed misses in dB of each curve. Each is half its square's derivative.

    The gain must lie in a window as high as the ripple allows, which slides to where it fits best.
    """
    gain, floor = np.nan_to_num(curves.gain, nan=-100, neginf=-100), target.gain + SLACK
    height = np.inf if target.ripple is None else max(target.ripple - 2 * SLACK, target.ripple / 2)

    def miss(bottom: float) -> Floats:
        return np.asarray(gain - np.clip(gain, bottom, bottom + height))

    low, high = floor, max(floor, float(gain.max()))
    for _ in range(50 if miss(floor).sum() > 0 else 0):
        low, high = (
            ((low + high) / 2, high)
            if miss((low + high) / 2).sum() > 0
            else (low, (low + high) / 2)
        )
    efficiency = np.minimum(
        PER_EFFICIENCY * (np.nan_to_num(curves.efficiency) - (target.quantum_efficiency or -1))
        - SLACK,
        0,
    )
    reflections = np.maximum(
        PER_REFLECTION * (np.nan_to_num(curves.reflections) - (target.reflection or 0)) + SLACK, 0
    )
    aim = -np.inf if target.snr_improvement is None else target.snr_improvement + SLACK
    improvement = np.minimum(np.nan_to_num(curves.improvement, neginf=-100) - aim, 0)
    return miss(low), efficiency, reflections, improvement


def curve_cost(target: Target, curves: Curves) -> float:
    """Return the mean square of the misses, summed over the curves."""
    return float(sum((miss**2).sum() / miss.shape[-1] for miss in shortfalls(target, curves)))


def oscillation_note(result: Result, ports: tuple[int, int]) -> str | None:
    """Estimate the round trip's gain as |S11·S22/(S21·S12)|, which holds where the gain is high."""
    out, into = ports
    if out == into or not set(ports) <= set(values_of(result, "out_port")):
        return None
    forward = np.nan_to_num(result.gain_db(out, into), nan=-np.inf)
    amplifies = forward > max(10, forward.max() - 3)
    with np.errstate(invalid="ignore"):
        loop = (
            result.gain_db(into, into)
            + result.gain_db(out, out)
            - forward
            - result.gain_db(into, out)
        )[amplifies]
    if not len(loop) or (worst := 10 ** (np.nanmax(loop) / 20)) < _NEAR_OSCILLATION:
        return None
    return (
        "The line is near self-oscillation at "
        f"{show(result.frequency[amplifies][np.nanargmax(loop)], 'Hz')}: gain and reflections give "
        f"a round trip of about {worst:.2f}, and it oscillates at 1. Lower the gain, or match the "
        "ends better."
    )
