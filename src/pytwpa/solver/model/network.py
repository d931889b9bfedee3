"""A circuit in the solver's terms, with its plans. It is made once per circuit."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pytwpa import _core
from pytwpa.base.arrays import Complexes, Floats, Ints
from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import InputError
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.kinds import GROUND, LAWS, Kind
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.solver.model import graph
from pytwpa.solver.model.condensed import Condensed, factor_cost, least_cost
from pytwpa.solver.model.cut import OUTSIDE, Cut, links_of, marked
from pytwpa.solver.model.edges import Edges
from pytwpa.solver.model.inductance import Inductors
from pytwpa.solver.model.law_table import LawTable
from pytwpa.solver.model.layout import Block, Layout
from pytwpa.solver.model.pieces import Pieces, cut_layout, sweep_cost
from pytwpa.solver.model.two_level import TwoLevelLoss

# An inductor whose 1/L is under this share of the largest is lost in rounding at dc.
_RESOLVED = 1e-12
_TYPICAL_INDUCTANCE = 1e-9  # H, for a circuit with no nonlinear element; it only scales equations
_SMALLEST_CUT = 64  # unknowns; a smaller circuit is solved before its pieces are found
_PLAIN_LEVELS = 8  # a line with no more levels than this off its ladder is plain: ports, a filter
_NETWORKS: "WeakKeyDictionary[Circuit, Network]" = WeakKeyDictionary()


def network_of(circuit: Circuit) -> "Network":
    elements = elements_of(circuit)
    if circuit not in _NETWORKS:
        _NETWORKS[circuit] = Network(elements)
    return _NETWORKS[circuit]


class Network:
    """Unknowns are node phases, each N-port terminal's outgoing wave, then some coils' currents.

    A "stamp" is a current between two unknowns that is proportional to the difference of two
    others. Stamps come in this order: edges, ports, N-ports, couplings between inductors, and
    those that act only at dc. This is modified nodal analysis (Ho, Ruehli and Brennan, IEEE Trans.
    Circuits Syst. 22, 504, 1975). `edges.py` says what edges and mixers are.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self._number_nodes()
        self.inductors = Inductors(elements, self.ends, self.size)
        self.size += len(self.inductors.unknowns)
        ports = elements.port_rows()
        self.port_numbers = [int(number) for number in elements.values[ports, 0]]
        self.port_nodes = self.ends[ports]
        self.port_conductance = 1 / elements.values[ports, 1]
        self.drive_sign = np.array(list(elements.drive_signs().values()))
        self.laws = LawTable(elements)
        self.nonlinear = self.laws.rows
        self.nonlinear_nodes = self.ends[self.nonlinear]
        self.edges = edges = Edges(elements, self.ends, self.size, self.inductors, self.nonlinear)
        self.edge_nodes, self.edge_values = edges.nodes, edges.values
        self.couplings = edges.couplings
        self.mixer_nodes, self.mixer_of = edges.mixer_nodes, edges.mixer_of
        self.mixer_inverse_inductance = edges.beside_mixers
        self.law, self.law_parameters = self.laws.kernels, self.laws.parameters
        flux = elements.of_kind(Kind.FLUX)
        total = np.bincount(elements.nodes[flux, 0], elements.values[flux, 0], len(elements.names))
        self.flux_phase = TWO_PI * total[self.nonlinear].astype(float)
        self.odd_laws = self.laws.is_odd
        has_lumped_loss = bool(self.edge_values[:, [1, 3]].any())  # G or C''
        # This loss is not among `edge_values`, since it depends on frequency and amplitude.
        self.two_level: TwoLevelLoss | None = None
        if len(elements.two_level_rows()):
            self.two_level = TwoLevelLoss(elements, self.ends, edges)
            has_lumped_loss |= bool(self.two_level.loss.any())
        self.lossy = has_lumped_loss or any(nport.model.lossy for nport in elements.nports)
        self._signal_plans: dict[int, _core.SignalPlan] = {}

    def _number_nodes(self) -> None:
        """A part with no connection to ground has no common potential: ground one of its nodes."""
        elements, count = self.elements, len(self.elements.node_names)
        wired = elements.of_kind(Kind.PORT, Kind.RESISTOR, Kind.CAPACITOR, Kind.INDUCTOR, *LAWS)
        wired = wired[elements.values[wired, 0] != 0]
        terminals = [np.array(nport.terminals) for nport in elements.nports]
        labels = graph.components(count, np.vstack([elements.nodes[wired], *terminals]))
        is_kept = np.ones(count + 1, dtype=bool)
        is_kept[[*graph.floating_roots(labels), -1]] = False
        number = np.where(is_kept, np.cumsum(is_kept) - 1, GROUND).astype(np.int32)
        self.ends = np.full_like(elements.nodes, GROUND)
        placed = np.concatenate(
            [wired, elements.of_kind(Kind.SOURCE), elements.of_kind(Kind.CAPACITOR)]
        )
        self.ends[placed] = number[elements.nodes[placed]]
        self.size = int(is_kept.sum())
        self.terminals: list[Ints] = []  # per N-port: [terminal, (node, node, wave)]
        for pairs in terminals:
            self.terminals.append(
                np.column_stack([number[pairs], self.size + np.arange(len(pairs))])
            )
            self.size += len(pairs)

    def port_index(self, number: object) -> int:
        if number not in self.port_numbers:
            raise InputError(
                f"The circuit has no port {number!r}. Its ports are {self.port_numbers}."
            )
        return self.port_numbers.index(number)

    def by_mixer(self, values: Floats) -> Floats:
        """Sum rows of per-element values over the elements across each pair of nodes."""
        total = np.zeros((len(self.mixer_nodes), *values.shape[1:]))
        if len(total) == len(values):
            total[self.mixer_of] = values
        else:
            np.add.at(total, self.mixer_of, values)
        return total

    @cached_property
    def line_inductors(self) -> tuple[Ints, Floats]:
        """At dc a transmission line is the inductance Z0·delay, shared among its conductors."""
        pairs, inverse = [], []
        for nport, ends in zip(self.elements.nports, self.terminals, strict=True):
            if isinstance(nport.model, TransmissionLine):
                conductors = [pair for pair in ends[:, :2].T if pair[0] != pair[1]]
                pairs += conductors
                each = len(conductors) / (nport.model.impedance * nport.model.delay)
                inverse += [each] * len(conductors)
        return np.array(pairs, dtype=np.int32).reshape(-1, 2), np.array(inverse)

    @cached_property
    def islands(self) -> Ints:
        """Label each unknown by the superconductor that it is part of."""
        inductors = self.ends[self.elements.of_kind(Kind.INDUCTOR)]
        return graph.components(
            self.size, np.vstack([inductors, self.nonlinear_nodes, self.line_inductors[0]])
        )

    @cached_property
    def typical_inductance(self) -> float:
        """That of the nonlinear elements, which sets the scale of the dc equations."""
        values = self.elements.values[self.nonlinear, 0]
        return float(np.median(values)) if len(values) else _TYPICAL_INDUCTANCE

    def ties(self, joined: Ints) -> Ints:
        """Return a pair with ground for each superconductor whose dc phase nothing else fixes.

        `joined` lists the pairs that superconduct beside the inductors. No net dc current enters
        such an island, so its tie carries none. A choke too large to resolve counts as open.
        """
        inductors = self.inductors
        stiffest = max(inductors.value.max(initial=0), 1 / self.typical_inductance)
        firm = inductors.ends[: len(inductors.rows)][inductors.values * stiffest * _RESOLVED < 1]
        pairs = [firm, joined, self.line_inductors[0], graph.grounded(inductors.unknowns)]
        return graph.grounded(graph.floating_roots(graph.components(self.size, np.vstack(pairs))))

    @cached_property
    def dc_edges(self) -> tuple[Ints, Floats]:
        """The node pairs and 1/L of what acts only at dc: lines, and the islands' ties."""
        ties, (pairs, inverse) = self.ties(self.nonlinear_nodes), self.line_inductors
        stiffness = np.full(len(ties), 1 / self.typical_inductance)
        return np.vstack([pairs, ties]), np.concatenate([inverse, stiffness])

    @cached_property
    def stamps(self) -> Ints:
        groups = [np.tile(self.edge_nodes, 2), np.tile(self.port_nodes, 2)]
        for ends in self.terminals:
            flux, wave, count = ends[:, :2], graph.grounded(ends[:, 2]), len(ends)
            waves = np.repeat(wave, count, axis=0)
            groups += [np.hstack(pair) for pair in ((flux, flux), (flux, wave))]
            groups += [np.hstack([waves, np.tile(side, (count, 1))]) for side in (flux, wave)]
        groups += [self.couplings[0], np.tile(self.dc_edges[0], 2)]
        return np.vstack(groups).astype(np.int32)

    def wave_matrices(self, frequency: Floats, transposed: bool) -> list[Complexes]:
        """Return each N-port's S for voltage waves, [..., out, in]."""
        return self.for_voltages([nport.s(frequency) for nport in self.elements.nports], transposed)

    def for_voltages(self, matrices: list[Complexes], transposed: bool) -> list[Complexes]:
        """Take each N-port's S from power waves to voltage waves."""
        roots = [np.sqrt(nport.model.impedances) for nport in self.elements.nports]
        return [
            (s.swapaxes(-1, -2) if transposed else s) * (root[:, None] / root)
            for s, root in zip(matrices, roots, strict=True)
        ]

    @property
    def nport_stamps(self) -> Ints:
        after = len(self.couplings[1]) + len(self.dc_edges[1])
        return self.stamps[len(self.edge_nodes) + len(self.port_nodes) : len(self.stamps) - after]

    def nport_values(self, frequency: Floats, transposed: bool = False) -> Complexes:
        """Return the N-ports' stamps as [stamp, frequency]."""
        matrices = self.wave_matrices(frequency, transposed)
        return self.wave_stamps(1j * TWO_PI * frequency, matrices)

    def wave_stamps(self, rate: Complexes, matrices: list[Complexes]) -> Complexes:
        """A terminal draws y(φ − 2β), and the waves obey y(β − S(φ − β)) = 0.

        Here φ is the flux across a terminal, β the outgoing wave's, and y = rate/Z for its
        impedance Z. For a steady wave the rate is jω.
        """
        rows = [np.zeros((0, len(rate)), dtype=complex)]
        for nport, s in zip(self.elements.nports, matrices, strict=True):
            count = len(nport.terminals)
            y = rate / nport.model.impedances[:, None]
            ys = y[:, None] * np.moveaxis(s, 0, -1)
            closed = ys + y[:, None] * np.eye(count)[:, :, None]
            rows += [y, -2 * y, *(part.reshape(count**2, len(rate)) for part in (-ys, closed))]
        return np.vstack(rows)

    def stamp_values(
        self, frequency: Floats, *, dc: bool = False, transposed: bool = False
    ) -> Complexes:
        """Return [stamp, mode] of current per flux: jω·admittance. With `dc`, dc comes first."""
        omega = TWO_PI * frequency
        values = np.zeros((len(self.stamps), dc + len(omega)), dtype=complex)
        ac, edges = values[:, int(dc) :], len(self.edge_nodes)
        inverse, conductance, capacitance, loss = self.edge_values.T[:, :, None]
        ac[:edges].real = inverse - capacitance * omega**2
        if self.lossy:
            ac[:edges].imag = (conductance + loss * abs(omega)) * omega
        if self.two_level:
            basis = omega**2 * self.two_level.polarisation(omega)
            ac[:edges].imag += self.two_level.edge_loss[:, None] * basis
        end = len(values) - len(self.dc_edges[1])
        coupled = end - len(self.couplings[1])
        values[coupled:end] = self.couplings[1][:, None]
        ac[edges:coupled] = np.vstack(
            [1j * self.port_conductance[:, None] * omega, self.nport_values(frequency, transposed)]
        )
        if dc:
            values[:edges, 0], values[end:, 0] = inverse[:, 0], self.dc_edges[1]
        return values

    @cached_property
    def pump_plan(self) -> _core.PumpPlan:
        seeds = self.port_nodes.ravel()
        return _core.PumpPlan(self.size, self.stamps, np.tile(self.nonlinear_nodes, 2), seeds)

    def _layout(self, terminals: Ints) -> Layout:
        """Return the circuit as the signal's sweep takes it, with no tap at these pairs' nodes."""
        blocks = [
            Block(ends, 1 / nport.model.impedances, nport.model.lossy)
            for nport, ends in zip(self.elements.nports, self.terminals, strict=True)
        ]
        taps = self.edges.taps(np.vstack([terminals, *(ends[:, :2] for ends in self.terminals)]))
        edges = self.edges.with_couplings(taps)
        values, thermal_omega = edges.values, 0.0
        if two_level := self.two_level:
            loss = two_level.by_edge(edges.of_capacitor, len(values))
            if two_level.is_warm:
                values, thermal_omega = np.column_stack([values, loss]), two_level.thermal_omega
            else:  # to a small signal it is a constant C''
                values = np.column_stack([values[:, :3], values[:, 3] + loss])
        return Layout(
            self.size,
            edges.nodes,
            values,
            edges.mixer,
            taps.nodes,
            taps.values,
            blocks,
            thermal_omega,
        )

    def signal_plan(self, first_port: int) -> _core.SignalPlan:
        """Return the whole circuit's plan that sweeps away from the port of this index."""
        if first_port not in self._signal_plans:
            self._signal_plans[first_port] = self._layout(self.port_nodes).plan(
                self.port_nodes, self.port_conductance, first_port
            )
        return self._signal_plans[first_port]

    @cached_property
    def cut(self) -> Cut | None:
        """Where the chip falls into pieces. A plain or a small circuit is not looked at."""
        if not len(self.mixer_nodes) or self.size < _SMALLEST_CUT:
            return None
        plan = self.signal_plan(0)
        if plan.narrow and plan.levels - plan.ladder_levels <= _PLAIN_LEVELS:
            return None
        coupled = self.couplings[0], *(ends.reshape(1, -1) for ends in self.terminals)
        groups = self.edge_nodes, self.mixer_nodes, self.port_nodes, *coupled
        links = np.vstack([links_of(group) for group in groups])
        return Cut(self.size, links, self.mixer_nodes, self.port_nodes)

    @cached_property
    def pieces(self) -> Pieces | None:
        """The pieces in which the signal is swept, or None if the whole is no slower."""
        if (cut := self.cut) is None:
            return None
        ports, whole = self.port_nodes, self.signal_plan(0)
        ends = np.append(cut.border, cut.joints([self.mixer_nodes]))
        layout = self._layout(np.vstack([ports, graph.grounded(ends)]))
        pieces = cut_layout(layout, cut, ports, self.port_conductance)
        cost = sweep_cost(whole, layout, ports) if whole.narrow else np.inf
        return pieces if pieces.mixing and pieces.cost < cost else None

    @cached_property
    def condensed(self) -> Condensed | None:
        """The graph on which the pump's steps are solved, or None if the whole is no slower."""
        whole = factor_cost(self.pump_plan)
        if whole <= least_cost(self.size) or (cut := self.cut) is None:
            return None
        kept = [cut.border, self.mixer_nodes]
        if self.two_level:  # their stamps change at every step, as a mixer's do
            kept.append(self.edge_nodes[self.two_level.edge_loss != 0])
        is_removed = (cut.piece == OUTSIDE) & ~marked(self.size, *kept)
        is_removed[-1] = False
        if not is_removed.any():
            return None
        condensed = Condensed(is_removed, self.stamps, self.nonlinear_nodes, self.pump_plan.level)
        return condensed if condensed.cost < whole else None

    @cached_property
    def line_order(self) -> tuple[Ints, Ints]:
        """Each mixer's place along the line from the first port, from 1, and its nearer node."""
        level = np.append(self.pump_plan.level, self.size)[self.mixer_nodes]
        place = np.argsort(np.argsort(level.min(axis=1), kind="stable")) + 1
        return place, self.mixer_nodes[np.arange(len(level)), level.argmin(axis=1)]

    @property
    def law_scale(self) -> Floats:
        """The reciprocal of the phase at which each law has become strongly nonlinear."""
        return self.laws.scale

    def describe(self, element: int) -> str:
        """Name a nonlinear element, by its index among those, with its place in the line."""
        place = self.line_order[0]
        return (
            f"{self.elements.names[self.nonlinear[element]]} (nonlinear cell "
            f"{place[self.mixer_of[element]]} of {len(place)}, counted from port "
            f"{self.port_numbers[0]})"
        )
