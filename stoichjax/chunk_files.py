"""The files of a Zarr store that is filled chunk by chunk, and how to tell that one is missing or damaged.

A chunk of a field is a plain little-endian array and then its CRC32C, which stores of release 0.1.0 lack. One field,
the marker, is written last, so a chunk is finished if its marker's file exists. Zarr itself reads a missing file as
blanks, without a word.
"""

import dataclasses
import itertools
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from stoichjax.errors import InputError, StoichWarning

METADATA = "zarr.json"
_CHECKSUM_BYTES = 4
_READ_WHOLE = 2**28  # bytes; of a larger store, loading checks only the files' sizes, and Zarr the rest as it reads

Place = tuple[int, ...]  # a chunk's number along each axis that is cut


@dataclasses.dataclass(frozen=True)
class FieldFiles:
    """The chunk files of one field."""

    folder: Path
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype
    checksummed: bool

    @classmethod
    def described_by(cls, folder: Path, metadata: Any) -> "FieldFiles":
        chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        return cls(folder, tuple(metadata["shape"]), chunk_shape, dtype, "crc32c" in _codecs(metadata))

    @property
    def file_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.dtype.itemsize + _CHECKSUM_BYTES * self.checksummed

    def places(self) -> Iterator[Place]:
        return itertools.product(*(range(-(-length // n)) for length, n in zip(self.shape, self.chunk_shape)))

    def file(self, place: Place) -> Path:
        return self.folder / ".".join(["c", *map(str, place), *"0" * (len(self.shape) - len(place))])

    def encoded(self, values: np.ndarray | None, blank: Any) -> bytes:
        """The file for `values`. At the edge of the grid they fill only a part of it."""
        whole = np.full(self.chunk_shape, blank, self.dtype)
        if values is not None:
            whole[tuple(map(slice, values.shape))] = values
        return _with_checksum(whole.tobytes()) if self.checksummed else whole.tobytes()

    def read(self, place: Place) -> np.ndarray:
        return np.frombuffer(self.file(place).read_bytes(), self.dtype, math.prod(self.chunk_shape))

    def is_sound(self, place: Place, thoroughly: bool = True) -> bool:
        try:
            if self.file(place).stat().st_size != self.file_bytes:
                return False
            content = self.file(place).read_bytes() if thoroughly and self.checksummed else None
        except OSError:
            return False
        return content is None or content == _with_checksum(content[:-_CHECKSUM_BYTES])


def marker_among(fields: Sequence[str]) -> str:
    return "outcome" if "outcome" in fields else fields[-1]


def read_json(file: Path) -> Any:
    """The content, or None if the file is missing or damaged."""
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) else None


def read_coordinate(folder: Path) -> np.ndarray | None:
    """The values of a coordinate, or None if any of its files is missing or damaged."""
    import zarr

    try:
        array: Any = zarr.open_array(str(folder), mode="r")
        values = np.asarray(array[...])
    except (OSError, ValueError, RuntimeError, KeyError, TypeError):
        return None
    # Release 0.1.0 left out a chunk that held nothing but the fill value, which no value is if that is NaN.
    complete = "crc32c" in _codecs(read_json(folder / METADATA)) or array.fill_value != array.fill_value
    return None if complete and array.nchunks_initialized < array.nchunks else values


def coordinates_in(root: Any) -> list[str]:
    """The coordinates that a store's root lists, as against its fields and whatever its user has added."""
    arrays, attributes = root["consolidated_metadata"]["metadata"], root["attributes"]
    axes = {axis for name in attributes["fields"].split() for axis in arrays[name].get("dimension_names") or ()}
    return [name for name in arrays if name in axes or name in attributes.get("coordinates", "").split()]


def check_store(path: Path) -> None:
    """Refuse a damaged store, and warn of an unfinished one. A folder that was not filled by chunks passes."""
    root = read_json(path / METADATA)
    if root is None:
        if any(path.glob(f"*/{METADATA}")):
            raise _damage(path, [path / METADATA])
        return
    names = str(root.get("attributes", {}).get("fields", "")).split()
    arrays = (root.get("consolidated_metadata") or {}).get("metadata", {})
    if not names or not all(name in arrays and _is_plain(arrays[name]) for name in names):
        return
    fields = {name: FieldFiles.described_by(path / name, arrays[name]) for name in names}
    marker = fields[marker_among(names)]
    places = list(marker.places())
    finished = [place for place in places if marker.file(place).exists()]
    thoroughly = len(finished) * sum(each.file_bytes for each in fields.values()) <= _READ_WHOLE
    coordinates = coordinates_in(root)
    damaged = [path / name / METADATA for name in (*names, *coordinates) if read_json(path / name / METADATA) is None]
    damaged += [path / name for name in coordinates if read_coordinate(path / name) is None]
    damaged += [each.file(at) for at in finished for each in fields.values() if not each.is_sound(at, thoroughly)]
    if damaged:
        raise _damage(path, damaged)
    if len(finished) < len(places):
        warnings.warn(
            f"'{path}' lacks {len(places) - len(finished):,} of its {len(places):,} chunks, where "
            f"{marker.folder.name} is -1. To compute them, repeat the command that made it with --resume.",
            StoichWarning,
            stacklevel=3,
        )


def _damage(path: Path, files: Sequence[Path]) -> InputError:
    others = f", and so are {len(files) - 1:,} more files" * (len(files) > 1)
    return InputError(
        f"In the store '{path}', {files[0].relative_to(path).as_posix()} is missing or damaged{others}. Repeat the "
        "command that made it with --resume, which computes only what is lost."
    )


def _codecs(metadata: Any) -> list[str]:
    return [codec["name"] for codec in metadata["codecs"]]


def _is_plain(metadata: Any) -> bool:
    """Whether an array is as we write it, and not a copy that another program has made."""
    dotted = metadata["chunk_key_encoding"].get("configuration", {}).get("separator") == "."
    return dotted and _codecs(metadata) in (["bytes"], ["bytes", "crc32c"])


def _with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")
