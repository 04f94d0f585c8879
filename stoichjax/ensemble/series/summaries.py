"""What is kept of a cell's members when they are not kept themselves: their quantiles, or their risk of falling."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Protocol

import numpy as np
import xarray as xr
from scipy.special import ndtri

from stoichjax.ensemble.job import NO_CODE, Field, Fields
from stoichjax.ensemble.series.quantiles import (
    MOST_EXACT_MEMBERS,
    Quantiles,
    batch_members,
    edge_members,
    working_bytes,
)
from stoichjax.results import count_codes, described
from stoichjax.solve.members import OK, STATUSES

LEVEL = 0.95  # of the interval of a risk
LOSSES = tuple(word for code, word in enumerate(STATUSES) if code != OK)
_TIME_BITS = 13  # that are kept of each time of falling, if there are too many to keep whole


def statuses_in(result: xr.Dataset) -> dict[str, int]:
    """How many of an ensemble's members have each of the `LOSSES`."""
    if "status" in result:
        status = result["status"]
        return count_codes(status if status.dims else status.expand_dims("member"))
    return {word: int(result[word].sum()) for word in LOSSES}


class Accumulator(Protocol):
    """The summary of a block of cells, while their members arrive."""

    def add(self, first: int, found: Fields) -> None:
        """Take members from the index `first` on. The axes of each field are cell, member and perhaps time."""

    def result(self) -> Fields: ...


@dataclasses.dataclass(frozen=True)
class QuantileSummary:
    name: ClassVar = "quantiles"
    reserved: ClassVar = ("counted", "rank_error", *LOSSES)

    levels: np.ndarray
    quantities: Mapping[str, Field]
    members: int
    times: int
    may_be_exact: bool = True

    @property
    def values_each(self) -> int:
        return sum(each.variable.size for each in self.quantities.values()) * self.times

    @property
    def working_bytes(self) -> int:
        return working_bytes(self.values_each, self.members) + 8 * self.values_each * len(self.levels)

    @property
    def is_exact(self) -> bool:
        return self.may_be_exact and self.members <= batch_members(self.values_each)

    def fields(self) -> dict[str, Field]:
        found = {**self.quantities, "counted": Field(np.int32(NO_CODE), described("members still running", ""))}
        if not self.is_exact:
            found["rank_error"] = Field(np.float64(np.nan), described("bound on the error in the quantile's level", ""))
        return found | _loss_fields()

    def uncut(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(self.quantities, ("quantile", "t")) | {"counted": ("t",), "rank_error": ("quantile",)}

    def accumulator(self, cells: int) -> Accumulator:
        return _QuantileAccumulator(self, cells)


class _QuantileAccumulator:
    def __init__(self, summary: QuantileSummary, cells: int) -> None:
        self._levels, self._losses = summary.levels, _Losses(cells)
        held = summary.members if summary.is_exact else edge_members(summary.values_each)
        sizes = summary.members, held, batch_members(summary.values_each)
        self._each = {
            name: Quantiles((cells, summary.times, *each.variable.shape), *sizes)
            for name, each in summary.quantities.items()
        }

    def add(self, first: int, found: Fields) -> None:
        self._losses.add(found["status"])
        for name, quantiles in self._each.items():
            quantiles.add(first, np.moveaxis(found[name], 1, -1))

    def result(self) -> Fields:
        found = {name: quantiles.result(self._levels) for name, quantiles in self._each.items()}
        fields = {name: np.moveaxis(each.values, -1, 1) for name, each in found.items()}
        fields["counted"] = (counted := next(iter(found.values())).counted).max(axis=tuple(range(2, counted.ndim)))
        errors = (each.rank_error.reshape(len(counted), -1, len(self._levels)) for each in found.values())
        fields["rank_error"] = np.max([each.max(axis=1) for each in errors], axis=0)
        return fields | self._losses.counts


@dataclasses.dataclass(frozen=True)
class RiskSummary:
    name: ClassVar = "risk"
    reserved: ClassVar = ("risk", "risk_low", "risk_high", "time_below", *LOSSES)

    members: int
    is_random: bool  # the members are a sample, and not all alike
    t_start: float
    time_unit: str

    def fields(self) -> dict[str, Field]:
        meanings = {
            "risk": ("share of members that fell below the threshold", ""),
            "risk_low": (f"lower end of the risk's {LEVEL:.0%} interval", ""),
            "risk_high": (f"upper end of the risk's {LEVEL:.0%} interval", ""),
            "time_below": ("median time of falling, among those that fell", self.time_unit),
        }
        return {name: Field(np.float64(np.nan), described(*about)) for name, about in meanings.items()} | _loss_fields()

    def uncut(self) -> dict[str, tuple[str, ...]]:
        return {}

    def accumulator(self, cells: int) -> Accumulator:
        return _RiskAccumulator(self, cells)


class _RiskAccumulator:
    def __init__(self, summary: RiskSummary, cells: int) -> None:
        self._summary, self._losses, self._fallen = summary, _Losses(cells), np.zeros(cells, int)
        few = summary.members <= MOST_EXACT_MEMBERS
        self._exact = Quantiles((cells,), summary.members, MOST_EXACT_MEMBERS) if few else None
        self._rounded = [] if few else [_RoundedMedian() for _ in range(cells)]

    def add(self, first: int, found: Fields) -> None:
        self._losses.add(found["status"])
        self._fallen += np.isfinite(found["time_below"]).sum(axis=1)
        if self._exact is not None:
            self._exact.add(first, found["time_below"])
        for median, times in zip(self._rounded, found["time_below"]):
            median.add(times[np.isfinite(times)] - self._summary.t_start)

    def result(self) -> Fields:
        """A member that stopped before it fell may or may not have gone on to fall, so it widens the interval."""
        members, unknown = self._summary.members, sum(self._losses.counts.values())
        low, high = self._fallen / members, (self._fallen + unknown) / members
        if self._summary.is_random:
            low, high = _wilson(low, members)[0], _wilson(high, members)[1]
        risks = {"risk": self._fallen / members, "risk_low": low, "risk_high": high}
        found = {name: np.where(unknown == members, np.nan, values) for name, values in risks.items()}
        if self._exact is not None:
            found["time_below"] = self._exact.result(np.array([0.5])).values
        else:
            found["time_below"] = self._summary.t_start + np.array([median.result() for median in self._rounded])
        return found | self._losses.counts


def _wilson(share: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's score interval for a binomial share, which has a width at 0 and at 1 too."""
    k = ndtri((1 + LEVEL) / 2) ** 2 / count
    half = np.sqrt(k * share * (1 - share) + k * k / 4)
    low, high = (share + k / 2 - half) / (1 + k), (share + k / 2 + half) / (1 + k)
    return np.where(share == 0, 0, low), np.where(share == 1, 1, high)


class _RoundedMedian:
    """Rounded numbers take few distinct values, so it is enough to count each."""

    def __init__(self) -> None:
        self._values = np.empty(0)
        self._counts: np.ndarray = np.empty(0)

    def add(self, values: np.ndarray) -> None:
        fraction, exponent = np.frexp(values)
        rounded = np.ldexp(np.rint(np.ldexp(fraction, _TIME_BITS)), exponent - _TIME_BITS)
        self._values, place = np.unique(np.concatenate([self._values, rounded]), return_inverse=True)
        self._counts = np.bincount(place, np.concatenate([self._counts, np.ones(len(rounded))]))

    def result(self) -> float:
        if not len(self._values):
            return np.nan
        through = np.cumsum(self._counts)
        return float(self._values[through.searchsorted([(through[-1] + 1) // 2, through[-1] // 2 + 1])].mean())


class _Losses:
    def __init__(self, cells: int) -> None:
        self.counts = {word: np.zeros(cells, np.int32) for word in LOSSES}

    def add(self, status: np.ndarray) -> None:
        for word, counts in self.counts.items():
            counts += (status == STATUSES.index(word)).sum(axis=1)


def _loss_fields() -> dict[str, Field]:
    return {word: Field(np.int32(NO_CODE), described(f"members with the status {word}", "")) for word in LOSSES}
