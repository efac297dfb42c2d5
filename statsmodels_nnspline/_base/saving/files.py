"""Writing and reading the file of a saved result, which is a pickle of one call to the public `from_state`."""

from __future__ import annotations

import contextlib
import os
import pickle
import stat
from io import FileIO, RawIOBase, TextIOBase
from pathlib import Path
from typing import IO, Any, cast

File = str | os.PathLike[str] | IO[bytes]


def write(results: object, file: File) -> None:
    """Pickle a result to a path or a binary file.

    A path is written in place, as by ``open``, so its links, owner and permissions stay as they are. If writing fails,
    a new file is removed, and an existing one is restored as far as possible: see `_overwrite`.
    """
    payload = pickle.dumps(results, protocol=5)
    if _is_stream(file, "write"):
        if isinstance(file, RawIOBase):
            _write_all(file, payload)
        else:
            cast("IO[bytes]", file).write(payload)
        return
    name = _expanded_path(file)
    path = Path(name)  # Path drops a trailing slash, so ``name`` is opened below and not ``path``.
    if not path.parent.is_dir():
        raise FileNotFoundError(f"fname lies in {path.parent}, which does not exist: create it first")
    is_new = not path.exists()
    with open(name, "wb", buffering=0, opener=_without_truncating) as stream:
        if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):  # A pipe or a device has no old contents to protect.
            _write_all(stream, payload)
            return
        try:
            _overwrite(stream, payload, _first_bytes(path, len(payload)))
        except BaseException:
            if is_new:
                stream.close()
                path.resolve().unlink(missing_ok=True)
            raise


def read(file: File) -> Any:
    """Unpickle the contents of a path or a binary file."""
    payload = cast("IO[bytes]", file).read() if _is_stream(file, "read") else Path(_expanded_path(file)).read_bytes()
    try:
        return pickle.loads(payload)
    except Exception as error:
        is_garbled = isinstance(error, pickle.UnpicklingError | EOFError | IndexError | KeyError | UnicodeDecodeError)
        # An intact pickle may fail for another reason, such as a newer format. That error has its own message.
        if payload.startswith(pickle.PROTO) and not is_garbled:
            raise
        raise ValueError(f"fname is not a saved result, or is cut short ({error}): save it again") from error


def _is_stream(file: File, method: str) -> bool:
    """Whether ``file`` is a binary file with this ``method``, and not a path. Anything else is an error."""
    if isinstance(file, str | bytes | os.PathLike):
        return False
    if isinstance(file, TextIOBase) or not hasattr(file, method):
        raise TypeError(f"fname must be a path, or a file opened in binary mode, not {type(file).__name__}")
    return True


def _expanded_path(path: Any) -> str:
    # Unlike this function, ``Path.expanduser`` raises an error for ~name if there is no such user.
    return os.path.expanduser(os.fsdecode(path))


def _without_truncating(path: str, flags: int) -> int:
    """An opener for ``open`` that leaves the contents of an existing file in place."""
    return os.open(path, flags & ~os.O_TRUNC, 0o666)


def _first_bytes(path: Path, size: int) -> bytes:
    """Return the first ``size`` bytes of a file, from which `_overwrite` can undo a failed write."""
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except PermissionError:  # A file that cannot be read may still be writable.
        return b""


def _overwrite(stream: FileIO, payload: bytes, old_start: bytes) -> None:
    """Replace the contents of a file with ``payload``.

    The part that extends the file is written first, so a full disk stops the write before any old byte is lost. After a
    failure, the file is cut back to its old size, and its first bytes are restored from ``old_start``.
    """
    old_size = stream.seek(0, os.SEEK_END)
    try:
        _write_all(stream, payload[old_size:])
        os.fsync(stream.fileno())
        stream.seek(0)
        _write_all(stream, payload[:old_size])
        os.fsync(stream.fileno())
        stream.truncate(len(payload))
    except BaseException:
        with contextlib.suppress(OSError):
            stream.truncate(old_size)
            stream.seek(0)
            _write_all(stream, old_start)
        raise


def _write_all(stream: RawIOBase, data: bytes) -> None:
    """Write all of ``data``, since one unbuffered write may accept only a part of it."""
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]
