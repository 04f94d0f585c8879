"""Files: outputs that are checked before long work and written whole or not at all, and the encodings of inputs."""

import codecs
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from stoichjax.errors import InputError

PathLike = str | os.PathLike[str]
PICTURES = (".png", ".pdf", ".svg", ".eps", ".tif", ".tiff", ".jpg", ".jpeg")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class WriteError(InputError):
    """A finished result could not be written where asked.

    Attributes:
        result: The result, so that it need not be computed again.
        saved_as: The file that it went to instead, or None if it could be written nowhere.
    """

    result: Any = None
    saved_as: Path | None = None


class _Files(NamedTuple):
    """What one command has read, and what it has yet to write."""

    inputs: set[Path]
    outputs: set[Path]


_IN_USE: ContextVar[_Files | None] = ContextVar("files in use", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this block or function, a file may pass `note_input` or `check_output`, but not both."""
    token = _IN_USE.set(_IN_USE.get() or _Files(set(), set()))
    try:
        yield
    finally:
        _IN_USE.reset(token)


def note_input(path: PathLike) -> None:
    """Declare that `path` is about to be read, so that the running command cannot replace it."""
    if files := _IN_USE.get():
        source = Path(path).expanduser()
        for target in files.outputs:
            _check_apart(source, target)
        files.inputs.add(source)


def _check_apart(source: Path, target: Path) -> None:
    """Compare files, not names: links and file systems that ignore case give one file several."""
    with suppress(OSError):  # what does not exist cannot be lost
        if source.samefile(target):
            raise InputError(f"Cannot write '{target}': it is an input of this command. Choose another name.")
        if any(folder.samefile(target) for folder in source.resolve().parents):
            raise InputError(f"Cannot write '{target}': it holds the input '{source}'. Choose another name.")


def check_output(path: PathLike, suffixes: Sequence[str]) -> Path:
    """Refuse an output that has none of the `suffixes`, could not be written, or is one of the inputs."""
    target = _with_suffix(path, suffixes)
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write '{target}': the folder '{target.parent}' does not exist. Create it first.")
        if target.is_dir() and target.suffix.lower() != ".zarr":
            raise InputError(f"Cannot write '{target}': it is a folder. Choose another name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write '{target}': it is read-only. Choose another name.")
        _scratch_folder(target.parent).rmdir()
    except OSError as error:
        raise InputError(f"Cannot write '{target}': {error.strerror}. Choose another place.") from None
    if files := _IN_USE.get():
        for source in files.inputs:
            _check_apart(source, target)
        files.outputs.add(target)
    return target


def _with_suffix(path: PathLike, suffixes: Sequence[str]) -> Path:
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of '{target}'. End its name in {' or '.join(suffixes)}.")
    return target


def _scratch_folder(parent: Path) -> Path:
    """Not `mkdtemp`: its folder is private, and on Windows a file keeps those permissions when it is moved out."""
    folder = parent / f".stoichjax-{secrets.token_hex(6)}"
    folder.mkdir()
    return folder


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same name, and move it to `path` if the block succeeds."""
    target = Path(path).expanduser().resolve()
    folder = None
    try:
        folder = _scratch_folder(target.parent)
        scratch = folder / target.name
        yield scratch
        sync(scratch)
        if target.is_file():
            with suppress(OSError):  # some file systems have no modes
                shutil.copymode(target, scratch)
        os.replace(scratch, target)
        sync(target.parent)
    except OSError as error:
        mend = "Close any program that has it open," if isinstance(error, PermissionError) else "Free space"
        raise InputError(f"Cannot write '{path}': {error.strerror or error}. {mend} or write elsewhere.") from None
    finally:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)


def sync(path: Path) -> None:
    """Make a file's contents, or a folder's list of names, survive a power cut."""
    if not path.is_dir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_result(path: PathLike, suffixes: Sequence[str], write: Callable[[Path], object], result: Any) -> None:
    """Have `write` put a finished `result` at `path`. Failing that, save it elsewhere and raise a `WriteError`."""
    target = _with_suffix(path, suffixes)
    try:
        with atomic(check_output(target, suffixes)) as scratch:
            write(scratch)
    except InputError as cause:
        refuge = _write_elsewhere(target, write)
        outcome = f"The result is saved as '{refuge}' instead." if refuge else "No other folder could take it."
        error = WriteError(f"{cause} {outcome}")
        error.result, error.saved_as = result, refuge
        raise error from None
    if files := _IN_USE.get():
        files.outputs.discard(target)  # it may now be read back


def _write_elsewhere(target: Path, write: Callable[[Path], object]) -> Path | None:
    """Try a new name beside the target, which serves if a program holds it open, then folders on other disks."""
    stem = re.sub(r"[^\w.-]", "_", target.stem, flags=re.ASCII)[:60]
    name = f"{stem}-rescued-{secrets.token_hex(3)}{target.suffix}"
    for folder in (lambda: target.parent, Path.cwd, tempfile.gettempdir, Path.home):
        with suppress(InputError, OSError, RuntimeError):  # the last two if there is no such folder
            refuge = Path(folder(), name).absolute()
            with atomic(refuge) as scratch:
                write(scratch)
            return refuge
    return None


def inert(text: str) -> str:
    """Text that a spreadsheet shows as it is, and never runs as a formula."""
    is_number = re.fullmatch(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", text, re.I)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    if raw.count(0) > len(raw) / 3:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return None


def plain_lines(text: str) -> str:
    """Text with Unix line ends, and without the marks that editors put before and after it."""
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
