"""Tasks on a Dask cluster, to which each large array is sent once."""

import hashlib
import io
import pickle
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_LARGE = 50_000  # bytes; a smaller array travels with its task
# By client and content. An entry goes when its array does, and the cluster then frees it.
_SENT: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _scattered(client: Any, array: np.ndarray) -> Any:
    """Known by its content, since an array may be changed in place between two calls."""
    digest = hashlib.sha256(np.ascontiguousarray(array).view(np.uint8).data).digest()
    sent, key = _SENT.setdefault(client, {}), (digest, array.shape, array.dtype)
    if key not in sent or sent[key].status != "finished":
        sent[key] = client.scatter([array], broadcast=True, hash=False)[0]
        owner = array.base if isinstance(array.base, np.ndarray) else array
        weakref.finalize(owner, sent.pop, key, None).atexit = False
    return sent[key]


def _packed(call: Callable[[], Any], client: Any, seen: dict[int, Any]) -> tuple[Any, ...]:
    """The call without its large arrays, and then their futures."""
    import cloudpickle

    futures: list[Any] = []

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if type(value) is not np.ndarray or value.nbytes < _LARGE or value.dtype.hasobject:
                return None
            if id(value) not in seen:
                seen[id(value)] = value, _scattered(client, value)
            futures.append(seen[id(value)][1])
            return len(futures) - 1

    Packer(file := io.BytesIO()).dump(call)
    return file.getvalue(), *futures


def _unpacked(blob: bytes, *arrays: np.ndarray) -> bytes:
    import cloudpickle

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> np.ndarray:
            return np.require(arrays[place], requirements="W")  # or numba would compile again

    return cloudpickle.dumps(Unpacker(io.BytesIO(blob)).load()())


@contextmanager
def on_dask(client: Any, calls: list[Callable[[], Any]]) -> Iterator[Iterable[Any]]:
    seen: dict[int, Any] = {}
    futures = [client.submit(_unpacked, *_packed(c, client, seen), pure=False) for c in calls]
    try:
        yield (pickle.loads(future.result()) for future in futures)
    finally:
        client.cancel([future for future in futures if not future.done()])
