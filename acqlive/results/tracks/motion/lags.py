"""Which pairs of stacks are compared, and which of them count as one lag."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from acqlive.results.tracks.motion.sums import Histograms, Sums

EVERY_PAIR_UP_TO = 10  # stacks apart
WIDEST_BIN = 1.1  # its longest lag over its shortest


def stacks_back(place: int) -> Iterator[int]:
    """From the stack at this place of a chain, to those with which it is compared.

    Every second stack also looks back by 12, 14 ... 20, every fourth by 24, 28 ... 40, and so on. Two displacements
    that share most of their time tell little more than one. On average it makes 15 pairs, however long the run is.
    """
    yield from range(1, min(place, EVERY_PAIR_UP_TO) + 1)
    stride = 2
    while stride <= place and place % stride == 0:
        yield from range(stride * (EVERY_PAIR_UP_TO // 2 + 1), min(stride * EVERY_PAIR_UP_TO, place) + 1, stride)
        stride *= 2


@dataclass(frozen=True)
class Lag:
    """The displacements over nearly the same time. That is in seconds, or in intervals if the stacks have no times."""

    shortest: float
    longest: float
    mean: float
    sums: Sums
    histograms: Histograms

    def __add__(self, other: "Lag") -> "Lag":
        own, others = self.sums.weight.sum(), other.sums.weight.sum()
        return Lag(
            min(self.shortest, other.shortest),
            max(self.longest, other.longest),
            self.mean + (other.mean - self.mean) * others / (own + others),
            self.sums + other.sums,
            self.histograms + other.histograms,
        )


def pooled(lags: Iterable[Lag], further: Iterable[Lag]) -> tuple[Lag, ...]:
    """Each further one joins the nearest that then stays under 10 % wide, or stands alone. The shortest comes first."""
    bins = list(lags)
    for lag in further:
        widths = [max(each.longest, lag.longest) / min(each.shortest, lag.shortest) for each in bins]
        if widths and min(widths) < WIDEST_BIN - 1e-9:
            bins[widths.index(min(widths))] += lag
        else:
            bins.append(lag)
    return tuple(sorted(bins, key=lambda each: each.mean))
