"""A Zarr store that a job fills chunk by chunk, and that is whole at every moment.

Each file is synced, renamed into place, and then its folder is synced. A chunk's marker field goes last, so its file
stands for the whole chunk, after a kill, a full disk or a power cut too. Zarr's own writer does not sync, so Zarr only
makes the metadata and coordinates, in memory, and all files are written here.
"""

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from stoichjax.chunk_files import METADATA, FieldFiles, Place, marker_among, read_json
from stoichjax.ensemble.grid import Chunk
from stoichjax.ensemble.identity import SPARE, Identity, check_same, identity_of, summary_of
from stoichjax.ensemble.job import Fields
from stoichjax.ensemble.layout import Layout, check_chunks
from stoichjax.ensemble.lock import locked
from stoichjax.errors import InputError, StoichWarning
from stoichjax.files import atomic, sync
from stoichjax.results import load, without_spaces

# Whether a finished chunk, with these values of the marker, needs more than blanks in fields that its release lacked.
Outdated = Callable[[np.ndarray], bool]


class Store:
    def __init__(self, path: Path, layout: Layout, identity: Identity) -> None:
        self._path, self._layout, self._identity, self.chunk_shape = path, layout, identity, identity.chunk_shape
        self._skeleton = _skeleton(layout, identity)
        self._files = {
            name: FieldFiles.described_by(path / name, json.loads(self._skeleton[f"{name}/{METADATA}"]))
            for name in layout.fields
        }
        self._marker = self._files[marker_among(list(layout.fields))]
        self._engines: set[str] = set()  # that have computed chunks

    def create(self) -> None:
        with atomic(self._path) as scratch:
            for name, content in (self._skeleton | self._records()).items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_bytes(content)
            for each in (*scratch.rglob("*"), scratch):
                sync(each)
            if self._path.exists():
                shutil.move(self._path, scratch.with_name(f"old-{self._path.name}"))  # it goes with the scratch folder
        sync(self._path.parent)

    def mend(self, stored: Identity, is_outdated: Outdated) -> None:
        """Give up damaged chunks, add the fields that an older release lacked, and write lost metadata again."""
        self._keep_additions()
        had = [files for name, files in self._files.items() if name in stored.attributes["fields"].split()]
        added = {name: files for name, files in self._files.items() if files not in had}
        finished = [place for place in self._marker.places() if self._marker.file(place).exists()]
        damaged = {place for place in finished if not all(files.is_sound(place) for files in had)}
        if damaged:
            message = (
                f"{len(damaged):,} chunk(s) of '{self._path}' had missing or damaged files, and are computed again."
            )
            warnings.warn(message, StoichWarning, stacklevel=2)
        with self._writing():
            for place in finished:
                if place in damaged or (added and is_outdated(self._marker.read(place))):
                    self._marker.file(place).unlink()
                    continue
                self._engines = set(stored.attributes.get("engine", "vmap").split())
                for name, files in added.items():
                    self._put(files.file(place), files.encoded(None, self._layout.fields[name].blank))
            for name, content in (self._skeleton | self._records()).items():
                if not (self._path / name).is_file() or (self._path / name).read_bytes() != content:
                    self._put(self._path / name, content)

    def has(self, chunk: Chunk) -> bool:
        return self._marker.file(self._place(chunk)).exists()

    def write(self, chunk: Chunk, found: Fields, engines: set[str]) -> None:
        shaped, place = self._layout.unflattened(chunk, found), self._place(chunk)
        with self._writing():
            if not engines <= self._engines:
                self._engines |= engines
                for name, content in self._records().items():
                    self._put(self._path / name, content)
            for name, files in sorted(self._files.items(), key=lambda item: item[1] is self._marker):
                self._put(files.file(place), files.encoded(shaped[name], self._layout.fields[name].blank))

    def result(self) -> xr.Dataset:
        return load(self._path)

    def _keep_additions(self) -> None:
        """Take into our metadata the attributes, variables and groups that the user has added to the store."""
        nodes = {name: json.loads(content) for name, content in self._skeleton.items() if name.endswith(METADATA)}
        listed = nodes[METADATA]["consolidated_metadata"]["metadata"]
        for name, node in nodes.items():
            theirs = (read_json(self._path / name) or {}).get("attributes", {})
            node["attributes"] = theirs | node["attributes"]
            if name != METADATA:
                listed[name.removesuffix(f"/{METADATA}")]["attributes"] = node["attributes"]
        for folder in sorted(self._path.iterdir()):
            if folder.name not in listed and folder.is_dir():
                added = {file.parent.relative_to(self._path): read_json(file) for file in folder.rglob(METADATA)}
                listed |= {place.as_posix(): node for place, node in added.items() if node is not None}
        self._skeleton |= {name: json.dumps(node, indent=2).encode() for name, node in nodes.items()}

    def _place(self, chunk: Chunk) -> Place:
        return tuple(part.start // length for part, length in zip(chunk, self.chunk_shape))

    def _records(self) -> dict[str, bytes]:
        """The two files that hold the attributes."""
        root = json.loads(self._skeleton[METADATA])
        root["attributes"]["engine"] = " ".join(sorted(self._engines)) or root["attributes"]["engine"]
        spare = self._identity._replace(attributes={key: root["attributes"][key] for key in self._identity.attributes})
        return {METADATA: json.dumps(root, indent=2).encode(), f"{self._marker.folder.name}/{SPARE}": spare.encoded()}

    def _put(self, target: Path, content: bytes) -> None:
        for folder in reversed(target.parents):
            if folder.is_relative_to(self._path) and not folder.exists():
                folder.mkdir()
                sync(folder.parent)
        with (self._path / ".chunk").open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(self._path / ".chunk", target)
        sync(target.parent)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to '{self._path}': {error.strerror}. The finished chunks are kept: "
                "make room, and run the same command with --resume."
            ) from None
        finally:
            with contextlib.suppress(OSError):
                (self._path / ".chunk").unlink(missing_ok=True)


@contextlib.contextmanager
def opened(
    path: Path, layout: Layout, chunk_shape: tuple[int, ...], *, resume: bool, overwrite: bool, is_outdated: Outdated
) -> Iterator[Store]:
    """The store at `path`, locked against other writers. One that is resumed keeps its own shape of chunks."""
    path = path.resolve()
    coordinates = {str(name): summary_of(each.values) for name, each in layout.frame.coords.items()}
    wanted = Identity(dict(layout.frame.attrs), coordinates, chunk_shape, checksummed=True)
    with locked(path):
        stored = _existing(path, resume or overwrite)
        if stored is not None and resume:
            check_same(path, stored, wanted)
            store = Store(path, layout, wanted._replace(chunk_shape=stored.chunk_shape, checksummed=stored.checksummed))
            store.mend(stored, is_outdated)
        else:
            _check_room(path, layout)
            check_chunks(layout.grid.count_chunks(chunk_shape))
            store = Store(path, layout, wanted)
            store.create()
        yield store


def _existing(path: Path, expected: bool) -> Identity | None:
    if not path.exists():
        return None
    if not expected:
        raise InputError(f"'{path}' exists. Go on with it (--resume), replace it (--overwrite) or write elsewhere.")
    stored = identity_of(path)
    if stored is None:  # only what we wrote is ever replaced
        raise InputError(
            f"'{path}' is not a store of stoichjax, or its metadata is lost. Delete it, or write elsewhere."
        )
    return stored


def _check_room(path: Path, layout: Layout) -> None:
    free = shutil.disk_usage(path.parent).free
    if layout.bytes > free > 0:  # some network file systems report no free space at all
        raise InputError(
            f"The store would take {layout.bytes / 1e9:,.1f} GB, but '{path.parent}' has {free / 1e9:,.1f} GB free. "
            "Write to another disk, or ask for a smaller result."
        )


def _skeleton(layout: Layout, identity: Identity) -> dict[str, bytes]:
    """Every file of the store but the fields' chunks, with the root's metadata last."""
    files: dict[str, Any] = {}
    memory, frame = MemoryStore(files), without_spaces(layout.frame)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        encoding = {name: {"compressors": [ZstdCodec(), Crc32cCodec()]} for name in frame.coords}
        with zarr.config.set({"array.write_empty_chunks": True}):  # the oldest xarray cannot pass this on
            frame.to_zarr(memory, zarr_format=3, consolidated=False, encoding=encoding)
        group = zarr.open_group(memory, mode="r+")
        for name, (blank, attrs, _) in layout.fields.items():
            group.create_array(
                name,
                shape=layout.shape(name),
                chunks=layout.shape(name, identity.chunk_shape),
                dtype=blank.dtype,
                fill_value=blank,
                compressors=[Crc32cCodec()] if identity.checksummed else None,
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=layout.dims(name),
                attributes={key: value.tolist() if hasattr(value, "tolist") else value for key, value in attrs.items()},
            )
        zarr.consolidate_metadata(memory)
    return {name: files[name].to_bytes() for name in sorted(files, key=lambda name: name == METADATA)}
