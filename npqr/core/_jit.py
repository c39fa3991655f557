"""How npqr compiles its loops."""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from .._types import Array

# Counters start as int64(0): passing on a literal 0 would have the callee compiled twice.
int64: Callable[[int], int] = cast(Any, np.int64)
Function = TypeVar("Function", bound=Callable[..., Any])

_CALLEES = ("_jit", "simplex", "squares", "vectors", "windows")


_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Reassociation lets sums vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    # Callers pass all scratch space in. Without reference counting, compiling is far faster.
    "_nrt": False,
}


class _Notice(event.Listener):
    """Says once that the wait is for the compiler."""

    def __init__(self) -> None:
        self.words: dict[object, str] = {}  # by the functions that npqr compiles

    def on_start(self, found: Any) -> None:
        if (words := self.words.get(found.data["dispatcher"])) and sys.stderr:
            self.words.clear()
            print(f"npqr: compiling the solver; {words}.", file=sys.stderr)

    def on_end(self, found: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def require_finite(what: str, *arrays: Array) -> None:
    """Compiled loops check nothing, and can write out of bounds on a NaN."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(
            f"The {what} are not all finite: the data are too few, too tied or too extreme for "
            "this model. Rescale them, or fit a simpler one."
        )


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk where possible."""
    # numba watches only the function's own file; the name makes it watch the callees' too.
    folder = Path(__file__).parent
    sources = b"".join(
        path.read_bytes() for path in sorted(folder.glob("*.py")) if path.stem in _CALLEES
    )
    function.__qualname__ += f"_{zlib.crc32(sources):x}"
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        _NOTICE.words[dispatcher] = "later runs will reuse it"
    except RuntimeError:  # no writable folder for the cache
        dispatcher = numba.njit(**_OPTIONS)(function)
        _NOTICE.words[dispatcher] = "to keep it, set NUMBA_CACHE_DIR to a folder that you can write"
    return cast(Function, dispatcher)


def inner(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))
