"""The peaks of an orbit that does not settle, gathered in windows, and the detectors of chaos and tori that read them.

Each window has twice as many peaks as the one before. The mathematics is in docs/methods/settling.md.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from stoichjax.solve.linear import choose
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.judge import MAX_PEAKS
from stoichjax.solve.settle.leap import norm

LONG = 256  # peaks; no shorter window names chaos or a torus, as a shorter transient would pass for them
TREND = 2.0  # standard deviations between two windows' means. A steady drift gives over 5, and chaos far below 1.
_STRETCHED = 5.0  # neighbours must part by e^5 in a window for chaos; shear alone parts them by a factor of 2
_RIGID = 1.0  # and by less than e on a torus
_ALIKE, _ROUGHLY_ALIKE = 1e-3, 2e-2  # two windows' averages on a torus; the second once nothing else is left to try
_CLOSE, _RETURNS = 5e-3, 2  # so many returns in a row, each that close, with no stretching, suggest a cycle
_NO_STRETCH = 0.05


class Window(NamedTuple):
    """A number of peaks in a row. *Stretch* is the logarithm of a tangent's growth."""

    length: Array  # in peaks, once it is full
    peaks: Array
    first: Array  # the coordinates at its start
    low: Array
    high: Array
    area: Array  # under each state
    duration: Array
    stretch: Array
    # Sums over the peaks with the weights of Das and Yorke, under which averages on a torus converge fast.
    weight: Array
    offset: Array  # from `first`
    square: Array
    weighted_stretch: Array

    @classmethod
    def empty(cls, z: Array, length: Array) -> Self:
        zero = jnp.zeros_like(z[0])
        return cls(length.astype(jnp.int32), jnp.int32(0), z, z, z, 0 * z, zero, zero, zero, 0 * z, 0 * z, zero)

    @property
    def is_full(self) -> Array:
        return self.peaks >= self.length

    def with_peak(self, z: Array, stretch: Array) -> Self:
        place = (self.peaks.astype(z.dtype) + 0.5) / self.length
        weight, offset = jnp.exp(4 - 1 / (place * (1 - place))), z - self.first
        return self._replace(
            peaks=self.peaks + 1,
            stretch=self.stretch + stretch,
            weight=self.weight + weight,
            offset=self.offset + weight * offset,
            square=self.square + weight * offset**2,
            weighted_stretch=self.weighted_stretch + weight * stretch,
        )

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each coordinate at the peaks."""
        offset = self.offset / self.weight
        return self.first + offset, jnp.sqrt(jnp.maximum(self.square / self.weight - offset**2, 0))


class Recurrence(NamedTuple):
    """Brent's search for a cycle: each peak is compared with an earlier one."""

    anchor: Array
    peaks: Array  # since the anchor
    stretch: Array
    period: Array  # the peaks of the last close return
    returns: Array  # in a row

    def with_peak(self, z: Array, stretch: Array, weights: Array, all_peaks: Array) -> Self:
        """`weights` turn differences of coordinates into relative ones."""
        peaks, stretch = self.peaks + 1, self.stretch + stretch
        close = (norm(jnp.where(weights > 0, weights * (z - self.anchor), 0)) < _CLOSE) & (stretch < _NO_STRETCH)
        # The anchor is renewed at each close return, and otherwise as it may be left over from the transient.
        stale = peaks >= jnp.clip(all_peaks // 4, 4, MAX_PEAKS)
        returns = jnp.where(close, jnp.where(peaks == self.period, self.returns, 0) + 1, 0)
        renewed = Recurrence(z, 0 * peaks, 0 * stretch, jnp.where(close, peaks, 0), returns)
        return choose(close | stale, renewed, self._replace(peaks=peaks, stretch=stretch))


def trend(window: Window, previous: Window) -> Array:
    """By how many standard deviations each coordinate's mean has risen since the last window."""
    (mean, spread), (old_mean, _) = window.moments(), previous.moments()
    return (mean - old_mean) / (spread + precision_of(mean).capture * jnp.abs(mean))


def is_chaotic(window: Window, previous: Window, recurrence: Recurrence, staying: Array) -> Array:
    """Whether neighbours keep parting. The motion is not final while any of the `staying` states still drifts."""
    steady = ~jnp.any(staying & (jnp.abs(trend(window, previous)) > TREND))
    stretching = (window.stretch > _STRETCHED) & (previous.stretch > 0)
    return _is_long(window) & stretching & steady & (recurrence.returns == 0)


def has_stretched(window: Window, previous: Window, recurrence: Recurrence) -> Array:
    """The weaker sign of chaos that must do when the budget ends before a window is long."""
    enough = window.length - 1 + window.peaks >= LONG // 8
    return (window.stretch + previous.stretch > 2 * _STRETCHED) & enough & (recurrence.returns == 0)


def is_on_torus(window: Window, previous: Window, recurrence: Recurrence, weights: Array, last_try: Array) -> Array:
    """Whether neighbours keep their distance, while the peaks of both windows have one mean and one spread."""
    (mean, spread), (old_mean, old_spread) = window.moments(), previous.moments()
    size = norm(weights * spread)
    change = jnp.maximum(norm(weights * (mean - old_mean)), norm(weights * (spread - old_spread)))
    # Peaks that keep returning may be those of a cycle, unless they are spread far more widely than they miss.
    least = jnp.where(recurrence.returns < _RETURNS, _CLOSE / 10, 10 * _CLOSE)
    alike = (change < jnp.where(last_try, _ROUGHLY_ALIKE, _ALIKE) * size) & (size > least)
    rigid = jnp.abs(window.weighted_stretch / window.weight) * window.length < _RIGID
    return _is_long(window) & rigid & alike & (last_try | (recurrence.returns == 0))


def may_repeat(window: Window, recurrence: Recurrence) -> Array:
    """Whether the orbit keeps returning, or has not stretched for a long window."""
    return (recurrence.returns >= _RETURNS) | (_is_long(window) & (window.stretch < _RIGID))


def _is_long(window: Window) -> Array:
    return window.is_full & (window.length >= LONG)
