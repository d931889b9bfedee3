from collections.abc import Callable

from pytwpa.base.arrays import Array, Bools, Complexes, Floats, Ints

def instruction_sets() -> list[tuple[str, int]]: ...
def exercise(isa: str, kernel: str, size: int, repeats: int, /) -> float: ...
def turn(isa: str, x: Floats, angles: Floats, orders: Floats, step: Floats | None, /) -> Floats: ...

class Transform:
    def __init__(
        self,
        synthesises: bool,
        samples: int,
        order: Ints,
        stage_of: Ints,
        widths: Ints,
        blocks: list[Floats],
        /,
    ) -> None: ...

class PumpPlan:
    def __init__(self, nodes: int, linear: Ints, nonlinear: Ints, seeds: Ints, /) -> None: ...
    @property
    def narrow(self) -> bool: ...
    @property
    def level(self) -> Ints: ...
    def workspace(self, size: int, /) -> int: ...
    def record_size(self, size: int, /) -> int: ...
    def rough_cost(self) -> tuple[int, float]: ...
    def norms(self, phase: Floats, /) -> tuple[float, float]: ...
    def sample_laws(
        self,
        isa: str,
        law: Ints,
        parameters: Floats,
        offset: Floats,
        phase: Floats,
        synthesis: Transform,
        current_analysis: Transform,
        slope_analysis: Transform,
        with_extremes: bool,
        threads: int,
        /,
    ) -> tuple[Floats, Floats, Floats]: ...
    def node_currents(self, linear: Complexes, phase: Floats, current: Floats, /) -> Floats: ...
    def mixing_blocks(self, slope: Floats, moment_of: Ints, moment_weight: Floats, /) -> Floats: ...

class Factors:
    def __init__(self, plan: PumpPlan, isa: str, size: int, keeps_record: bool, /) -> None: ...
    def solve_again(self, right_side: Floats, /) -> Floats: ...
    def solve(
        self,
        linear: Complexes,
        slope: Floats,
        moment_of: Ints,
        moment_weight: Floats,
        right_sides: Floats,
        conjugate: Complexes | None = None,
        /,
    ) -> tuple[Floats, int, float]: ...

class Rough:
    def __init__(
        self, plan: PumpPlan, isa: str, signed_moment: Ints, moments: int, dc: bool, scale: float, /
    ) -> None: ...
    def set_linear(self, linear: Complexes, /) -> None: ...
    def set_slope(self, slope: Floats, /) -> None: ...
    def factorise(self, threads: int = 1) -> int: ...
    def solve(self, right_side: Floats, threads: int = 1) -> Floats: ...
    def mix(self, phase: Floats, /) -> Floats: ...

class SignalPlan:
    def __init__(
        self,
        nodes: int,
        edge_nodes: Ints,
        edge_values: Floats,
        edge_mixer: Ints,
        port_nodes: Ints,
        port_conductance: Floats,
        scatterers: list[tuple[Ints, Floats, bool]],
        seeds: Ints,
        taps: tuple[Ints, Floats] | None = None,
        /,
        *,
        two_level_omega: float = 0.0,
    ) -> None: ...
    @property
    def narrow(self) -> bool: ...
    @property
    def levels(self) -> int: ...
    @property
    def ladder_levels(self) -> int: ...
    def scatter(
        self,
        isa: str,
        omega: Floats,
        slopes: Complexes,
        harmonic_of: Ints,
        tables: Complexes,
        thermal_omega: float,
        drives: Ints,
        noisy_drives: Ints,
        growth_limit: float,
        shortcuts: bool,
        threads: int,
        progress: Callable[[int], object] | None,
        /,
    ) -> tuple[Complexes, Complexes, Floats, Floats]: ...

def is_chain(plan: SignalPlan, /) -> bool: ...
def is_mostly_fixed(plan: SignalPlan, /) -> bool: ...
def survey(
    plan: SignalPlan,
    isa: str,
    omega: Floats,
    loads: Complexes,
    slopes: Array,
    changes: Array | None,
    harmonic_of: Ints,
    is_mirrored: bool,
    is_far: Bools,
    drives: Ints,
    outputs: int,
    pairs: Ints,
    most_leap_error: float,
    threads: int,
    progress: Callable[[int], object] | None,
    /,
) -> tuple[Complexes, Complexes, Complexes, Floats, Floats, Floats]: ...
def leap(
    plan: SignalPlan,
    isa: str,
    omega: Floats,
    loads: Complexes,
    slopes: Complexes,
    harmonic_of: Ints,
    noisy: Ints,
    threads: int,
    progress: Callable[[int], object] | None,
    /,
) -> tuple[Complexes, Complexes, Floats] | None: ...

class AdjointPlan:
    def __init__(
        self,
        graph: PumpPlan,
        lumped: int,
        port_nodes: Ints,
        modes: int,
        pairs: int,
        longest_run: int,
        /,
    ) -> None: ...
    @property
    def tape_size(self) -> int: ...
    @property
    def has_runs(self) -> bool: ...
    def differentiate(
        self,
        isa: str,
        omega: Floats,
        coefficients: Floats,
        tables: Complexes,
        couplings: Complexes,
        impedances: Complexes,
        harmonic_of: Ints,
        sources: Complexes,
        probes: Complexes,
        harmonics: int,
        groups: int,
        threads: int,
        two_level: Floats | None = None,
        /,
    ) -> tuple[Floats, Complexes, Complexes, Floats, Bools]: ...

class LadderFit: ...

class Determinant:
    def __init__(
        self,
        plan: SignalPlan,
        isa: str,
        slopes: Complexes,
        harmonic_of: Ints,
        centre: int,
        growth_limit: float,
        threads: int,
        /,
    ) -> None: ...
    def roughness(self, omega: Floats, growth_rate: Floats, length: int, /) -> float: ...
    def fit(
        self, omega: Floats, growth_rate: Floats, length: int, tolerance: float, /
    ) -> LadderFit: ...
    def evaluate(
        self,
        omega: Floats,
        growth_rate: Floats,
        tables: Complexes,
        fit: LadderFit | None,
        threads: int,
        /,
    ) -> tuple[Complexes, Floats]: ...
    def respond(
        self,
        omega: Floats,
        growth_rate: Floats,
        tables: Complexes,
        fit: LadderFit | None,
        threads: int,
        /,
    ) -> tuple[Complexes, Floats, Complexes]: ...

class Transient:
    def __init__(self, isa: str, plan: dict[str, object], /) -> None: ...
    def advance(self, sources: Floats, /) -> tuple[Floats, bool]: ...
    def modes(self) -> Floats: ...
    def slips(self) -> list[tuple[int, int, int]]: ...
    @property
    def unexpected_voltage(self) -> float: ...
    @property
    def steps(self) -> int: ...
    @property
    def iterations(self) -> int: ...
