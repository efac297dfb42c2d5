"""Saved results: a versioned state of plain data, in a pickle that names one public function."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

from . import plain

FORMAT = 2
_SINCE_FORMAT_1: dict[str, Any] = {"noise": {}, "roots": None, "region": None, "measures": None}

KINDS: dict[str, Any] = {}  # the model classes by name; each enters itself, since this package cannot import them

File = str | os.PathLike[str] | IO[bytes]


def pack(state: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, **plain.encode(state)}


def unpack(state: Any) -> dict[str, Any]:
    if not isinstance(state, dict) or not isinstance(state.get("format"), int):
        raise ValueError("state is not a saved statsmodels-nnspline result: pass what to_state() returned")
    if state["format"] > FORMAT:
        raise ValueError(
            f"this result was saved in format {state['format']}, newer than the format {FORMAT} that this release "
            "reads: upgrade statsmodels-nnspline"
        )
    return (_SINCE_FORMAT_1 if state["format"] == 1 else {}) | plain.decode(state)


def write(results: object, file: File) -> None:
    """A path is replaced in one step, so a failure leaves the old file whole."""
    payload = pickle.dumps(results, protocol=5)
    if not isinstance(file, str | os.PathLike):
        file.write(payload)
        return
    path = Path(file).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"fname lies in {path.parent}, which does not exist: create it first")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(payload)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(file: File) -> Any:
    payload = Path(file).expanduser().read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    try:
        return pickle.loads(payload)
    except (pickle.UnpicklingError, EOFError, IndexError, KeyError, UnicodeDecodeError) as error:
        raise ValueError(f"fname is not a saved result, or is cut short ({error}): save it again") from error
