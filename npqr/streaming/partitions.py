"""One pass over a Dask DataFrame: a function of each partition, with the results merged.

Dask's active scheduler runs it. Only the last merged result comes back to the caller.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from .._threads import execution

Result = TypeVar("Result")

_MERGED_AT_ONCE = 8


class Misaligned(ValueError):
    """A Series lacks rows of the partition that it is joined to, which is no failure to read."""


def of_one_partition(error: Exception) -> Exception:
    error.add_note("Any count is that of one partition of the Dask DataFrame.")
    return error


class _Refused(NamedTuple):
    """Our own error, carried as a value so that it is not taken for a failure to read."""

    error: Exception


def _visited(function: Callable[[pd.DataFrame, int], Any], part: pd.DataFrame, number: int) -> Any:
    try:
        with execution(1, False):
            return function(part, number) if len(part) else None
    except (ValueError, TypeError) as error:
        return _Refused(of_one_partition(error))


def _merged(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    found = [result for result in results if result is not None]
    refusals = [result for result in found if isinstance(result, _Refused)]
    return refusals[0] if refusals else reduce(merge, found) if found else None


def _nothing(result: object) -> None:
    """Ends when a partition is done, and lets its result be freed."""


def _computed(root: Any, leaves: list[Any], label: str, delay: float | None) -> Any:
    import dask

    if delay is None:
        return root.compute()
    from tqdm import tqdm
    from tqdm.dask import TqdmCallback

    client = getattr(dask.base.get_scheduler(collections=[root]), "__self__", None)
    if not hasattr(client, "compute"):
        with TqdmCallback(tqdm_class=tqdm, desc=label, delay=delay, leave=False):
            return root.compute()
    from distributed import as_completed

    whole, *marks = client.compute([root, *map(dask.delayed(_nothing), leaves)])  # type: ignore[union-attr]
    for _ in tqdm(as_completed(marks), label, len(marks), delay=delay, leave=False):
        pass
    return whole.result()


@dataclass(frozen=True, eq=False)
class Partitions:
    """A Dask DataFrame with only the columns that are used."""

    frame: Any
    delay: float | None  # the seconds after which a progress bar appears, if one does

    def reduce(
        self,
        function: Callable[[pd.DataFrame, int], Result | None],
        merge: Callable[[Result, Result], Result],
        label: str,
    ) -> Result | None:
        """`function` takes a partition and its number; None stands for no rows.

        Both must be pure, since a task is run again if its worker dies.
        """
        import dask

        # One node for the function, so that its arrays are sent once and not with every task.
        shared = dask.delayed(function, traverse=False)
        visit, join = dask.delayed(_visited), dask.delayed(partial(_merged, merge))
        tasks = leaves = [visit(shared, part, k) for k, part in enumerate(self.frame.to_delayed())]
        while len(tasks) > 1:
            starts = range(0, len(tasks), _MERGED_AT_ONCE)
            tasks = [join(*tasks[k : k + _MERGED_AT_ONCE]) for k in starts]
        try:
            found = _computed(tasks[0], leaves, label, self.delay)
        except Misaligned as error:
            raise ValueError(error.args[0]) from None
        except Exception as error:  # reading runs any library's code
            self._name_unreadable(error)
            raise
        if isinstance(found, _Refused):
            raise found.error
        return found

    def _failure(self, first: int, last: int) -> Exception | None:
        import dask

        try:
            dask.compute(
                *map(dask.delayed(_nothing), self.frame.partitions[first:last].to_delayed())
            )
        except Exception as error:
            return error
        return None

    def _name_unreadable(self, error: Exception) -> None:
        """Dask's error does not name the partition, so halve them until one is left."""
        first, last = 0, self.frame.npartitions
        while last - first > 1:
            middle = (first + last) // 2
            first, last = (first, middle) if self._failure(first, middle) else (middle, last)
        if cause := self._failure(first, last):
            raise OSError(
                f"Partition {first} of the data's {self.frame.npartitions}, data.partitions"
                f"[{first}], cannot be read: {type(cause).__name__}: {cause}"
            ) from error
