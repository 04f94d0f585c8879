"""Quantiles over members that arrive in any order, in memory that does not grow with their number.

The members are on the last axis. NaN stands for one that has stopped, and is left out.
"""

from typing import NamedTuple

import numpy as np

MOST_EXACT_MEMBERS, _MOST_EDGE_VALUES, _LEAST_EDGE_MEMBERS = 20_000, 2**24, 256
_BINS = 128
_BYTES_OF_BINS = (2 * _BINS + 2) * 12  # for one quantity at one time: the edges, and their counts
# Counting a batch of members takes a search for every edge, however small the batch. So where there is room, batches
# are much larger than the number of edges.
_BATCH, _MOST_BATCH_VALUES = 2048, 2**27


class Found(NamedTuple):
    values: np.ndarray  # with the levels on the last axis
    counted: np.ndarray  # members that are not NaN
    rank_error: np.ndarray  # each value is the exact quantile at a level within this of its own


def edge_members(values_each: int) -> int:
    """How many of the first members set the edges of the bins."""
    return max(min(MOST_EXACT_MEMBERS, _MOST_EDGE_VALUES // values_each), _LEAST_EDGE_MEMBERS)


def batch_members(values_each: int) -> int:
    """How many members are in memory at once. If that is all of them, quantiles are exact."""
    return max(edge_members(values_each), min(_BATCH, _MOST_BATCH_VALUES // values_each))


def working_bytes(values_each: int, members: int) -> int:
    """The memory that the quantiles of one cell take."""
    bins = _BYTES_OF_BINS if members > batch_members(values_each) else 0
    return values_each * (8 * min(members, batch_members(values_each)) + bins)


class Quantiles:
    """Holds the first `held` members. If there are more, those set the edges of bins, which count a `batch` at a time.

    Counts add up in any order, so the result depends on no chunk or thread.
    """

    def __init__(self, shape: tuple[int, ...], members: int, held: int, batch: int = 0) -> None:
        self._buffer, self._filled = np.empty((*shape, min(members, max(held, batch)))), 0
        self._held, self._exact = min(members, held), members <= held
        self._bins: _Bins | None = None
        self._early: list[np.ndarray] = []  # later members, which came before the edges were known

    def add(self, first: int, values: np.ndarray) -> None:
        """Take the members from the index `first` on."""
        if self._bins is not None:
            self._count(self._bins, values)
            return
        head = values[..., : max(self._held - first, 0)]
        self._buffer[..., first : first + head.shape[-1]] = head
        self._filled += head.shape[-1]
        self._early.append(values[..., head.shape[-1] :].copy())
        if self._filled == self._held and not self._exact:
            self._buffer[..., : self._held].sort()
            self._bins = _Bins(self._buffer[..., : self._held])
            while self._early:
                self._count(self._bins, self._early.pop())

    def result(self, levels: np.ndarray) -> Found:
        if self._bins is not None:
            self._flush(self._bins)
            return self._bins.quantiles(levels)
        self._buffer.sort()
        counted = _counted(self._buffer)
        rank = np.maximum(counted - 1, 0)[..., None] * levels
        low, high = (np.take_along_axis(self._buffer, to(rank).astype(int), -1) for to in (np.floor, np.ceil))
        return Found(_between(low, high, rank % 1), counted, np.zeros(rank.shape))

    def _count(self, bins: "_Bins", values: np.ndarray) -> None:
        """Members wait until the buffer is full."""
        while values.shape[-1]:
            if self._filled == self._buffer.shape[-1]:
                self._flush(bins)
            taken, values = np.split(values, [self._buffer.shape[-1] - self._filled], -1)
            self._buffer[..., self._filled : self._filled + taken.shape[-1]] = taken
            self._filled += taken.shape[-1]

    def _flush(self, bins: "_Bins") -> None:
        waiting, self._filled = self._buffer[..., : self._filled], 0
        waiting.sort()
        bins.count(waiting)


class _Bins:
    def __init__(self, ordered: np.ndarray) -> None:
        # The bins narrow towards the tails. Each edge has a twin just below it, so that ties have a bin to themselves.
        levels = np.sin(np.linspace(0, np.pi / 2, _BINS)) ** 2
        ranks = np.rint(np.maximum(_counted(ordered) - 1, 0)[..., None] * levels).astype(int)
        edges = np.fmin(np.take_along_axis(ordered, ranks, -1), np.inf)
        ends = np.broadcast_to([-np.inf, np.inf], (*edges.shape[:-1], 2))
        self._edges = np.sort(np.concatenate([np.nextafter(edges, -np.inf), edges, ends], -1))
        self._up_to = np.zeros(self._edges.shape, np.int32)  # members at or below each edge
        self._least, self._greatest = np.full((2, *edges.shape[:-1], 1), np.nan)

    def count(self, ordered: np.ndarray) -> None:
        for row, edges, up_to in zip(*(a.reshape(-1, a.shape[-1]) for a in (ordered, self._edges, self._up_to))):
            up_to += row.searchsorted(edges, "right")
        self._least = np.fmin(self._least, ordered[..., :1])
        last = np.maximum(_counted(ordered) - 1, 0)[..., None]
        self._greatest = np.fmax(self._greatest, np.take_along_axis(ordered, last, -1))

    def quantiles(self, levels: np.ndarray) -> Found:
        counted = self._up_to[..., -1]
        rank = np.maximum(counted - 1, 0)[..., None] * levels + 1
        above = np.stack([(self._up_to < each[..., None]).sum(-1) for each in np.moveaxis(rank, -1, 0)], -1)
        sides = [np.clip(above - k, 0, self._edges.shape[-1] - 1) for k in (1, 0)]
        low, high = (np.clip(np.take_along_axis(self._edges, at, -1), self._least, self._greatest) for at in sides)
        before, through = (np.take_along_axis(self._up_to, at, -1) for at in sides)
        share = (rank - before) / np.maximum(through - before, 1)
        with np.errstate(all="ignore"):  # densities spread over orders of magnitude, so their logarithms are smoother
            values = np.where(low > 0, np.exp(_between(np.log(low), np.log(high), share)), _between(low, high, share))
        tied = ~(np.nextafter(low, np.inf) < high)
        values = np.where(levels == 0, self._least, np.where(tied, high, np.clip(values, low, high)))
        return Found(values, counted, np.where(tied, 0, (through - before) / np.maximum(counted, 1)[..., None]))


def _counted(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.shape[-1] - np.isnan(values).sum(-1))


def _between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a derived quantity may be infinite
        return np.where(low == high, low, low + share * (high - low))
