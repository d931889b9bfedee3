"""What a search says of itself, beside the design that it found."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Contender:
    """A design that was tried, with its simulated figures. Gains are in dB, over the band."""

    description: str
    cells: int
    parts: int
    gain: float  # the least
    ripple: float
    fate: str


@dataclass(frozen=True)
class TradeOff:
    """The fewest cells for a gain over a band, by the estimate; None if it finds none."""

    gain: float
    band: tuple[float, float]
    cells: int | None


@dataclass(frozen=True)
class Report:
    """Why a design won.

    Attributes:
        effort: how many designs were estimated, sifted, finished and verified.
        reasons: sentences on the winner's choices.
        contenders: the winner, then the runners-up.
        trade_offs: the length that other gains and bandwidths would take.
        limit: what keeps a missed target out of reach, or "" if none is known.
    """

    effort: dict[str, int]
    reasons: list[str]
    contenders: list[Contender]
    trade_offs: list[TradeOff] = field(default_factory=list)
    limit: str = ""
