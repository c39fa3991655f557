"""What a file that is being opened may import and call."""

import importlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..formulas import allowed
from ..formulas.names import names_in
from ..formulas.scope import Withheld
from ..formulas.vetting import Refused, vet
from .terms import Terms

_TRUST = "If you trust the file, open it with trusted=True."


@dataclass(frozen=True)
class Trust:
    """The names that the caller offers, and whether the file may do as it likes."""

    names: Mapping[str, Any]
    trusted: bool

    def find(self, name: str, home: str | None, function: str | None) -> Any:
        """What a formula's name stands for: from its module, or else from the caller."""
        if home is not None and self.trusted:
            with suppress(ImportError, AttributeError, TypeError):
                module = importlib.import_module(home)
                return module if function is None else getattr(module, function)
        if home is not None and (listed := allowed.located(home, function)) is not None:
            return listed
        given = self.names.get(name)
        if given is None:
            is_module = home is not None and function is None
            return Withheld(self.trusted or not is_module)
        if self.trusted or callable(given) or allowed.is_data(given):
            return given
        return Withheld(False)

    def admit(self, terms: Terms, path: str) -> None:
        """Refuse the first term that may not run, or that lacks one of its names."""
        withheld = [name for name, value in terms.scope.items() if isinstance(value, Withheld)]
        for code in terms.codes:
            try:
                if not self.trusted:
                    vet(code, terms.scope, terms.training.columns)
                _require_found(code, withheld)
            except Refused as refusal:
                raise ValueError(self._message(code, path, refusal)) from None
        for name in withheld:  # no term uses these
            del terms.scope[name]

    def _message(self, code: str, path: str, refusal: Refused) -> str:
        start = f"The term {code!r} in {path!r} uses {refusal.part!r}"
        if not refusal.is_name:
            return f"{start}, which load does not run by default. {_TRUST}"
        supply = f"Pass it as eval_env={{{refusal.part!r}: ...}}."
        other = "" if self.trusted else f" {_TRUST}"
        return f"{start}, which the file does not hold. {supply}{other}"


def _require_found(code: str, withheld: list[str]) -> None:
    read, called = names_in(code)
    for name in withheld:
        if name in read or name in called:
            raise Refused(name, is_name=True)
