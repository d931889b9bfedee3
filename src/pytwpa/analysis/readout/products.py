"""The mixing products of many tones and their pumps: where they land, and their names."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np

from pytwpa.base.arrays import Floats

# Products are listed up to these orders, in all and in the tones alone. The strongest of four-wave
# mixing are f1 + f2 − f3, and the idlers of such products, which have two more orders of the pump.
_ORDER, _TONE_ORDER = 5, 3


@dataclass(frozen=True)
class Product:
    """The line at Σ orders·frequencies. The tones come first, and then the pumps."""

    frequency: float
    tones: tuple[int, ...]
    pumps: tuple[int, ...]

    @property
    def tone_order(self) -> int:
        return sum(map(abs, self.tones))

    @property
    def order(self) -> int:
        return self.tone_order + sum(map(abs, self.pumps))

    @property
    def name(self) -> str:
        """Such as "2f1 - f3" or "2fp - f2". Tones and pumps count from 1."""
        terms = [(order, f"f{k}") for k, order in enumerate(self.tones, 1)]
        for k, order in enumerate(self.pumps, 1):
            terms.append((order, f"fp{k}" if len(self.pumps) > 1 else "fp"))
        words = [
            f"{'+' if order > 0 else '-'} {abs(order) if abs(order) > 1 else ''}{symbol}"
            for order, symbol in sorted(terms, key=lambda term: term[0] < 0)
            if order
        ]
        return " ".join(words).removeprefix("+ ")


def products_near(
    tones: Floats, pumps: Floats, reach: float, *, odd: bool, most_tones: int = _TONE_ORDER
) -> list[Product]:
    """Return the products within `reach` of any tone, lowest order first, without the tones.

    odd: every law is odd, so that only odd orders arise.
    most_tones: the highest order in the tones alone. With 1, the products are idlers.
    """
    count, signed, ordered = len(tones), np.append(tones, -tones), np.sort(tones)
    of_pumps = np.array(list(product(range(-_ORDER, _ORDER + 1), repeat=len(pumps))), dtype=int)
    found = []
    for tone_order in range(most_tones + 1):
        chosen = np.array(list(combinations_with_replacement(range(2 * count), tone_order)), int)
        # A tone that is both added and taken away leaves a product of lower order.
        chosen = chosen[~(chosen[:, :, None] + count == chosen[:, None, :]).any(axis=(1, 2))]
        mixed = signed[chosen].sum(axis=1)
        for orders in of_pumps:
            order = tone_order + abs(orders).sum()
            if not 1 < order <= _ORDER or (odd and order % 2 == 0):
                continue
            frequency = mixed + orders @ pumps
            low, high = (np.searchsorted(ordered, frequency + side) for side in (-reach, reach))
            for k in np.flatnonzero((high > low) & (frequency > 0)):
                plus, minus = np.bincount(chosen[k], minlength=2 * count).reshape(2, -1)
                of_tones = tuple((plus - minus).tolist())
                found.append(Product(float(frequency[k]), of_tones, tuple(orders.tolist())))
    return sorted(found, key=lambda line: (line.order, line.frequency))
