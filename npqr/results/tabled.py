"""How results reach the package maketables, which npqr never imports."""

import sys
from typing import Any

import pandas as pd


class Tabled:
    """The interface that the package maketables reads."""

    @property
    def _tabled(self) -> Any:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        own = self._tabled
        frame = own.summary_frame().set_axis(own._names.exog_names)
        names = {"estimate": "b", "std err": "se", "p-value": "p"}
        return frame.rename(columns=names | {"lower": "ci95l", "upper": "ci95u"}).rename_axis(
            "Coefficient"
        )

    @property
    def __maketables_depvar__(self) -> str:
        return self._tabled._names.endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return self._tabled._labels.absorbed or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> int | None:
        return self._tabled.nobs if key == "N" else None


def take_precedence() -> None:
    """Have maketables read that interface, if the user has imported it.

    It would take anything with `params` for a statsmodels fit, and mark absorbed effects as
    absent. Its public way to register a reader puts that behind the one for statsmodels.
    """
    module = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if not hasattr(module, "PluginExtractor") or not isinstance(readers, list):
        return
    if not any(getattr(reader, "can_handle", None) is _is_ours for reader in readers):
        reader = module.PluginExtractor()  # type: ignore[union-attr]
        reader.can_handle = _is_ours
        readers.insert(0, reader)


def _is_ours(results: object) -> bool:
    return isinstance(results, Tabled)
