"""Arrays of integer codes that can be compared with their words. Plain integers would just differ from every word.

xarray holds any array that follows NumPy's protocols for ufuncs and functions, and does its work through them:
https://docs.xarray.dev/en/stable/internals/duck-arrays-integration.html
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

from stoichjax.errors import InputError, unknown

MOST_READ_AT_ONCE = 2**25  # codes
_COMPARING = {np.equal, np.not_equal, np.isin}
# These select, repeat or rearrange values, so what they make of codes is codes.
_SELECTING = {
    *(np.where, np.take, np.take_along_axis, np.unique, np.sort, np.clip, np.round, np.rint),
    *(np.max, np.min, np.nanmax, np.nanmin, np.maximum, np.minimum, np.fmax, np.fmin, np.median, np.nanmedian),
    *(np.concatenate, np.stack, np.pad, np.roll, np.tile, np.repeat, np.broadcast_to, np.copy, np.full_like),
    *(np.reshape, np.ravel, np.transpose, np.moveaxis, np.swapaxes, np.flip, np.squeeze, np.expand_dims),
    *(np.empty_like, np.lib.stride_tricks.sliding_window_view),
}


class Codes(np.ndarray):
    """An array in which k stands for `words[k]`. It has no words if it mixes codes that mean different things."""

    words: tuple[str, ...]

    def __new__(cls, values: Any, words: Sequence[str]) -> "Codes":
        codes = np.asarray(values).view(cls)
        codes.words = tuple(words)
        return codes

    def __array_finalize__(self, source: Any) -> None:
        self.words = getattr(source, "words", ())

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Codes, (np.asarray(self), self.words)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self._call(ufunc, getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Callable[..., Any], types: Any, inputs: Any, options: Any) -> Any:
        return self._call(function, function, inputs, options)

    def _call(self, kind: Any, function: Callable[..., Any], inputs: Any, options: Any) -> Any:
        if kind in _COMPARING and self.dtype.kind in "iufO":
            inputs = [self._coded(each) for each in inputs]
            options = {name: self._coded(each) if name == "test_elements" else each for name, each in options.items()}
        found = function(*_plain(inputs), **_plain(options))
        if kind not in _SELECTING or not isinstance(found, np.ndarray | np.generic):
            return found
        return Codes(found, _shared([*_words_in(inputs), *_words_in(list(options.values()))]))

    def _coded(self, given: Any) -> Any:
        """`given`, with each word replaced by its code."""
        if isinstance(given, str):
            if not self.words:
                raise InputError("This field mixes codes of different meanings. Apply stoichjax.labels to each first.")
            if given not in self.words:
                raise unknown("value", given, self.words)
            return self.words.index(given)
        if isinstance(given, list | tuple | set | frozenset):
            return [self._coded(each) for each in given]
        if not hasattr(given, "dtype") or given.dtype.kind not in "OUT":
            return given
        return np.reshape(self._coded(np.ravel(given).tolist()), np.shape(given))


class StoredCodes(NDArrayOperatorsMixin):
    """Codes that stay in their store. A selection reads only what it needs, and any other use reads them as `Codes`.

    xarray's own lazy arrays will not do, as in some steps they turn into plain integers.
    """

    def __init__(self, stored: xr.Variable, words: Sequence[str]) -> None:
        self._stored, self.words = stored, tuple(words)
        self.shape, self.ndim, self.size = stored.shape, stored.ndim, stored.size
        self.dtype, self.nbytes = stored.dtype, stored.nbytes

    def __getitem__(self, key: Any) -> "Codes | StoredCodes":
        parts = key if isinstance(key, tuple) else (key,)
        parts = parts[:-1] if parts and parts[-1] is Ellipsis else parts
        if all(isinstance(part, slice) for part in parts):
            return StoredCodes(self._stored[parts], self.words)
        if not all(isinstance(part, slice) or np.asarray(part).dtype.kind == "i" for part in parts):
            return Codes(self._read()[key], self.words)
        needed = tuple(part if isinstance(part, slice) else np.unique(part) for part in parts)
        places = (slice(None) if isinstance(n, slice) else n.searchsorted(part) for n, part in zip(needed, parts))
        return Codes(self._stored[needed].values[tuple(places)], self.words)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._stored.load().values[key] = value

    def __contains__(self, value: Any) -> bool:
        return value in self._read()

    def __repr__(self) -> str:
        return f"[{self.size} codes in a store]"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._stored.values, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self._read().__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Callable[..., Any], types: Any, inputs: Any, options: Any) -> Any:
        return self._read().__array_function__(function, types, inputs, options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._read(), name)

    def transpose(self, axes: Sequence[int]) -> "StoredCodes":
        return StoredCodes(self._stored.transpose(*(self._stored.dims[axis] for axis in axes)), self.words)

    def _read(self) -> Codes:
        return Codes(self._stored.values, self.words)


def _plain(given: Any) -> Any:
    if type(given) in (list, tuple):
        return type(given)(map(_plain, given))
    if isinstance(given, dict):
        return {name: _plain(each) for name, each in given.items()}
    return np.asarray(given) if isinstance(given, Codes | StoredCodes) else given


def _words_in(given: Any) -> Iterator[tuple[str, ...]]:
    if isinstance(given, Codes | StoredCodes):
        yield given.words
    elif isinstance(given, list | tuple):
        for each in given:
            yield from _words_in(each)


def _shared(lists: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """Lists agree if each begins the longest, as when a later release has added words."""
    longest = max(lists, key=len, default=())
    return longest if all(words and words == longest[: len(words)] for words in lists) else ()


def words_of(field: xr.DataArray) -> list[str]:
    """The words that a field's codes stand for; none if it holds numbers."""
    if field.dtype.kind == "b":  # xarray hands a field's attributes on to a comparison with it
        return []
    return str(field.attrs.get("flag_meanings", "")).split()


def with_words(result: xr.Dataset, *, is_stored: bool = False) -> xr.Dataset:
    """The same dataset, in which a field of codes can be compared with a word: `result.outcome == "cycle"`."""

    def coded(field: xr.DataArray) -> xr.Variable:
        kind = StoredCodes if is_stored and field.size > MOST_READ_AT_ONCE else Codes
        return field.variable.copy(deep=False, data=kind(field.variable, words_of(field)))

    return result.assign({name: coded(field) for name, field in result.items() if words_of(field)})
