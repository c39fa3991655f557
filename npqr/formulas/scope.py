"""The caller's values that a formula uses, kept with the fit."""

import importlib
import pickle
from dataclasses import dataclass
from types import ModuleType
from typing import Any

VERSION_KEY = "format version"  # not an identifier, so no formula can name it
MEANS_KEY = "means of controls"  # likewise; for a fit that is kept without its rows
LEARNT_KEY = "learnt terms"  # likewise; for a Dask DataFrame, each term with its state written out


@dataclass(frozen=True)
class Withheld:
    """Stands, while a file is opened, for a name that may not be used or cannot be found."""

    can_be_supplied: bool


class Scope(dict[str, Any]):
    """The caller's names that a formula uses. Modules are pickled by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        import joblib  # slow to import

        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        values = {k: v for k, v in self.items() if _picklable(v)}
        # By value: lambdas, and a script's functions inside a worker, have no name to import.
        others = [
            joblib.wrap_non_picklable_objects({k: v}, keep_wrapper=False)
            for k, v in self.items()
            if k not in values and k not in modules
        ]
        return restore_scope, (values, modules, *filter(_picklable, others))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scope":
        return Scope(self)


def saved_before(version: int, scope: Scope) -> bool:
    """Whether the fit is from a file of an older format, and so reads rows as it did when saved."""
    return scope.get(VERSION_KEY, version) < version


def _picklable(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RuntimeError):
        return False
    return True


def restore_scope(values: dict[str, Any], modules: dict[str, str], *more: dict[str, Any]) -> Scope:
    values = values | {name: value for part in more for name, value in part.items()}
    return Scope(values | {name: importlib.import_module(m) for name, m in modules.items()})
