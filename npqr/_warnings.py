"""Warnings. Each is raised once per call and repeated in the summary's notes."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class NpqrWarning(UserWarning):
    """The base of every warning that npqr raises.

    Examples
    --------
    >>> import warnings, npqr
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", npqr.NpqrWarning)
    """


class SupportWarning(NpqrWarning):
    """Some points have no data near them, or belong to an unseen category."""


class SmallSampleWarning(NpqrWarning):
    """There are too few rows, tail points or clusters for inference to be trusted."""


class MassPointWarning(NpqrWarning):
    """A quantile sits on a value that many responses share, and the method cannot follow it."""


def unseen_categories(found: list[str]) -> list[NpqrWarning]:
    message = f"The fit has no category {'; '.join(found[:5])}: those rows are NaN."
    return [SupportWarning(message)] if found else []


def announce(notes: Iterable[NpqrWarning]) -> list[str]:
    """Raise each distinct warning at the caller's line, and return the messages."""
    unique = {str(note): note for note in notes}
    level, frame = 1, inspect.currentframe()
    while (
        unique
        and frame is not None
        and (
            frame.f_code.co_filename.startswith(_PACKAGE)
            or frame.f_globals.get("__name__") == "functools"
        )
    ):
        level, frame = level + 1, frame.f_back
    for note in unique.values():
        warnings.warn(note, stacklevel=level)
    return list(unique)
