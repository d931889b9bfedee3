"""Filters and diplexers, as circuits to join to a line."""

import math
from collections.abc import Sequence

from pytwpa.base import checks
from pytwpa.circuit.builder import Builder
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.joining import join
from pytwpa.circuit.kinds import Kind
from pytwpa.circuit.ladder import ladder
from pytwpa.circuit.parts import Cell
from pytwpa.synthesis.prototypes import prototype, singly_terminated
from pytwpa.synthesis.reactance import foster


def _cells(
    values: Sequence[float],
    cutoff: float,
    zeros: Sequence[float],
    poles: Sequence[float],
    form: int,
    impedance: float,
) -> list[Cell]:
    parts = [
        foster(
            g,
            cutoff,
            zeros=zeros,
            poles=poles,
            branch="shunt" if k % 2 else "series",
            form=form,
            impedance=impedance,
        )
        for k, g in enumerate(values)
    ]
    return [Cell(*parts[k : k + 2]) for k in range(0, len(parts), 2)]


def ladder_filter(
    order: int,
    cutoff: float,
    *,
    ripple_db: float | None = None,
    zeros: Sequence[float] = (),
    poles: Sequence[float] = (),
    form: int = 1,
    impedance: float = 50.0,
) -> Circuit:
    """Return a Butterworth or Chebyshev filter: low-pass, or transformed by zeros and poles.

    `poles=[0]` is a high-pass. One zero is a band-pass about it, of width `cutoff`.
    A Chebyshev filter of even order needs another impedance at port 2, and has it.
    """
    _, *values, load = prototype(order, ripple_db=ripple_db)
    return ladder(
        _cells(values, cutoff, zeros, poles, form, impedance),
        impedance=(impedance, impedance * load),
    )


def diplexer(
    order: int, crossover: float, *, ripple_db: float | None = None, impedance: float = 50.0
) -> Circuit:
    """Return a three-port: 1 is the low band, 2 the high band, and 3 is common.

    The two arms are singly terminated filters that meet at their 3 dB points. Butterworth arms
    match the common port exactly.
    """
    values = singly_terminated(order, ripple_db)
    reach = 1.0
    if ripple_db is not None:
        # An even order ripples above its dc level, so its half-power point lies further out.
        excess = 10 ** (ripple_db / 10) - 1
        reach = math.cosh(math.acosh(math.sqrt(1 / excess + 2 * (order % 2 == 0))) / order)
    low = _cells(values, checks.positive(crossover, "crossover") / reach, (), (), 1, impedance)
    high = _cells(values, crossover * reach, (), (0.0,), 1, impedance)
    tee = Builder()
    for number in (1, 2, 3):
        tee.add(f"P{number}", Kind.PORT, "common", "0", (number, impedance))
    arms = ladder(low, impedance=impedance), ladder(high, impedance=impedance)
    return join(*arms, Circuit(tee.finish()), connect=[((0, 1), (2, 1)), ((1, 1), (2, 2))])
