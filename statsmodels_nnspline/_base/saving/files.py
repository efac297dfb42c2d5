"""Writing and reading the file of a saved result, which is a pickle that names one public function."""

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
    """A path is written in place, as by ``open``, so its links, owner and permissions stay as they are."""
    payload = pickle.dumps(results, protocol=5)
    if _is_stream(file, "write"):
        if isinstance(file, RawIOBase):
            _write_all(file, payload)
        else:
            cast("IO[bytes]", file).write(payload)
        return
    name = _name_of(file)
    path = Path(name)  # which drops a closing slash, so it is the name that is opened
    if not path.parent.is_dir():
        raise FileNotFoundError(f"fname lies in {path.parent}, which does not exist: create it first")
    is_new = not path.exists()
    with open(name, "wb", buffering=0, opener=_without_truncating) as stream:
        if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):  # a pipe or a device
            _write_all(stream, payload)
            return
        try:
            _overwrite(stream, payload, _start_of(path, len(payload)))
        except BaseException:
            if is_new:
                stream.close()
                path.resolve().unlink(missing_ok=True)
            raise


def _is_stream(file: File, method: str) -> bool:
    if isinstance(file, str | bytes | os.PathLike):
        return False
    if isinstance(file, TextIOBase) or not hasattr(file, method):
        raise TypeError(f"fname must be a path, or a file opened in binary mode, not {type(file).__name__}")
    return True


def _name_of(path: Any) -> str:
    return os.path.expanduser(os.fsdecode(path))  # Path's own raises where ~name is no user


def _without_truncating(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_TRUNC, 0o666)


def _start_of(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except PermissionError:  # it may be writable all the same
        return b""


def _overwrite(stream: FileIO, payload: bytes, old_start: bytes) -> None:
    """What needs new space goes first, so a full disk stops it before any old byte is lost. A failure is undone."""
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
    """An unbuffered write may take only a part."""
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]


def read(file: File) -> Any:
    payload = cast("IO[bytes]", file).read() if _is_stream(file, "read") else Path(_name_of(file)).read_bytes()
    try:
        return pickle.loads(payload)
    except Exception as error:
        is_garbled = isinstance(error, pickle.UnpicklingError | EOFError | IndexError | KeyError | UnicodeDecodeError)
        if payload.startswith(pickle.PROTO) and not is_garbled:  # such as a newer format, which has its own message
            raise
        raise ValueError(f"fname is not a saved result, or is cut short ({error}): save it again") from error
