"""Which rows of S a caller wants, and those rows once they are solved."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Bools, Complexes, Floats, Ints
from pytwpa.base.errors import InputError
from pytwpa.solver.model.tones import Label, Order, as_label
from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.linearised import Linearised
from pytwpa.solver.signal.scattering import Outputs, Scattered, is_signal_or_idler, scatter_rows
from pytwpa.solver.signal.slopes import keys_of

StageProgress = Callable[[str, float], object]


@dataclass(frozen=True, eq=False)
class Solved:
    system: Linearised
    outputs: Outputs
    scattered: Scattered
    status: Ints
    solver: str
    is_coupled: Bools | None = None  # [f, mode], if some frequencies kept fewer sidebands

    def between_ports(self) -> Complexes:
        """Return S at the signal frequency, [f, out port, in port]."""
        centre, rows = self.system.centre, self.outputs.modes
        row = int(np.searchsorted(rows, centre))
        return self.scattered.s[:, row :: len(rows), centre :: len(self.system.labels)]


@dataclass(frozen=True, eq=False)
class Wanted:
    ports: Ints  # indices of the outputs
    is_held: Bools  # [output, input]: the pairs of ports whose gain must settle
    named: list[Order] | None  # the output modes, the signal first; None for all
    coordinates: Ints  # of those that are named
    basis: Ints  # takes a label to its coordinates
    noise: bool
    temperature: float  # of the losses
    is_for_gain_alone: bool = False  # or else the idler and the noise must settle too

    @classmethod
    def parse(
        cls,
        steady: SteadyState,
        ports: Iterable[int] | None,
        modes: Iterable[Order] | None,
        noise: bool,
        temperature: float,
    ) -> "Wanted":
        network, basis = steady.problem.network, steady.modes.tones.basis
        if ports is None:
            numbers = list(network.port_numbers)
        else:
            numbers = list(ports) if isinstance(ports, Iterable) else [ports]
        if not numbers:
            raise InputError("out_ports is empty. Name at least one port.")
        indices = np.unique([network.port_index(number) for number in numbers])
        named = None
        if modes is not None:
            named = [0, *(modes if isinstance(modes, Iterable) else [modes])]
        labels = [as_label(mode, len(basis), "out_modes") for mode in named or [0]]
        for mode, label in zip(named or [], labels, strict=False):
            if steady.modes.odd and steady.modes.tones.independent and sum(label) % 2:
                raise InputError(
                    f"out_modes names {mode}, which is not among the sidebands: this circuit's "
                    "laws are odd, so only even orders mix with the signal. Drop it."
                )
        coordinates = np.array(labels, dtype=int).reshape(len(labels), len(basis)) @ basis
        is_held = np.ones((len(indices), len(network.port_numbers)), dtype=bool)
        return cls(
            indices,
            is_held,
            named,
            coordinates,
            basis,
            noise,
            temperature,
        )

    def naming(self, labels: Iterable[Label]) -> "Wanted":
        """Return the same, for the rows of the signal and of these sidebands alone."""
        named = [(0,) * len(self.basis), *labels]
        return replace(self, named=list(named), coordinates=np.array(named) @ self.basis)

    def among(self, labels: Ints) -> Bools:
        """Return which of these sidebands are named."""
        return np.isin(keys_of(labels @ self.basis), keys_of(self.coordinates))

    def fits(self, labels: Ints) -> bool:
        """Return whether these sidebands hold all that are named."""
        return bool(np.isin(keys_of(self.coordinates), keys_of(labels @ self.basis)).all())

    def outputs(self, labels: Ints) -> Outputs:
        """Noise is tracked for the modes that are named, or else for the signal and its idlers."""
        if self.named is None:
            kept, noisy = np.arange(len(labels)), np.flatnonzero(is_signal_or_idler(labels))
            return Outputs(self.ports, kept, noisy if self.noise else noisy[:0])
        is_found = np.isin(keys_of(self.coordinates), keys_of(labels @ self.basis))
        if not is_found.all():
            raise InputError(
                f"out_modes names {self.named[int(is_found.argmin())]}, which is not among the "
                "sidebands. Raise sidebands, or drop it."
            )
        kept = np.flatnonzero(self.among(labels))
        return Outputs(self.ports, kept, np.arange(len(kept) if self.noise else 0))

    def solve(self, system: Linearised, signal: Floats, report: StageProgress) -> Solved:
        outputs = self.outputs(system.labels)

        def counted(done: int) -> None:
            report("Scattering", done / len(signal))

        return Solved(
            system, outputs, *scatter_rows(system, signal, outputs, self.temperature, counted)
        )


def between_ports(system: Linearised, signal: Floats, ports: Ints) -> Complexes:
    """Return S at the signal frequency alone, [f, out port, in port], for these outputs."""
    outputs = Outputs(ports, np.array([system.centre]), np.arange(0))
    return Solved(system, outputs, *scatter_rows(system, signal, outputs, 0.0)).between_ports()
