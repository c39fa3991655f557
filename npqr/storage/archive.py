"""The saved format: a zip of one JSON document and NumPy arrays, with no pickle in it."""

import json
import os
import stat
import uuid
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .packing import Packer
from .trust import Trust
from .unpacking import Unpacker

FORMAT, VERSION = "npqr", 4
_DOCUMENT = "npqr.json"


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def _copy_access(target: os.stat_result, partial: Path) -> None:
    """The group's rights go to the target's own group, or to none."""
    mode = stat.S_IMODE(target.st_mode)
    if partial.stat().st_gid != target.st_gid:
        try:
            os.chown(partial, -1, target.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    partial.chmod(mode)


def write(path: Any, kind: str, state: dict[str, Any]) -> None:
    """Write beside the target and rename, so that an existing file is never left in part."""
    path, pack = _as_path(path).resolve(), Packer()
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "state": pack(state)}
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        # Until it is whole, what replaces a file is for its owner alone.
        mode = path.stat().st_mode & 0o600 if path.exists() else 0o666
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
                for k, array in enumerate(pack.arrays):
                    with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            _copy_access(path.stat(), partial)
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot save: {error.strerror or error}", str(path)
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def read(path: Any, trust: Trust) -> tuple[str, dict[str, Any]]:
    """The kind of results in a file, and their state, whose terms are yet to be vetted."""
    path = _as_path(path)
    foreign = ValueError(f"{str(path)!r} is not a file that npqr saved.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                document: Any = (
                    json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
                )
                ours = isinstance(document, dict) and document.get("format") == FORMAT
                if ours and document["version"] <= VERSION:
                    older = document["version"] if document["version"] < VERSION else None
                    return document["kind"], Unpacker(archive, trust, older)(document["state"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
            AttributeError,
            ArithmeticError,
        ):
            raise ValueError(
                f"{str(path)!r} is cut off or damaged; save the results again."
            ) from None
    if not ours:
        raise foreign
    raise ValueError(
        f"{str(path)!r} was saved by a newer npqr (format version {document['version']}; this one "
        f"reads up to {VERSION}). Upgrade npqr."
    )
