"""How results reach the package maketables, which npqr never imports."""

import re
from typing import Any

import pandas as pd

_COLUMNS = {"estimate": "b", "std err": "se", "p-value": "p", "lower": "ci95l", "upper": "ci95u"}
_MOVED = re.compile(r"(^|, )([^:]+): ")  # a variable in a contrast, as in "x: 1 vs 0"
_BY = re.compile(r"\[(?!T\.)([^\[\]]+=[^\[\]]*)\]")  # maketables would read it as a factor's level


class PlugIn:
    """maketables' plug-in format."""

    @property
    def _tabled(self) -> Any:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        own = self._tabled
        frame = own.summary_frame().rename(columns=_COLUMNS)
        narrower = own.summary_frame(0.1)
        frame["ci90l"] = narrower["lower"].to_numpy()
        frame["ci90u"] = narrower["upper"].to_numpy()
        names = own._names.exog_names
        if own._labels.title == "Contrasts":
            names = [_contrast_row(name) for name in names]
        names = [_BY.sub(r" (\1)", name) for name in names]
        return frame.set_axis(pd.Index(names, name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return self._tabled._names.endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return self._tabled._labels.absorbed or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        facts = dict(self._tabled._labels.facts)
        return {"vcov_type": facts.get("Covariance Type"), "clustervar": facts.get("Clustered by")}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> int | str | None:
        if key == "N":
            return self._tabled.nobs
        if key == "n_clusters":
            counts = dict(self._tabled._labels.facts).get("Clusters")
            return int(counts) if counts and counts.isdigit() else counts
        return None  # maketables words "se_type" itself, from the covariance's description


class TableColumn(PlugIn):
    """Estimates in the plug-in format, and nothing else.

    maketables takes anything with `params` for a statsmodels result, which has no fixed effects,
    before it looks for that format.
    """

    def __init__(self, estimates: object) -> None:
        self._estimates = estimates

    @property
    def _tabled(self) -> Any:
        return self._estimates


class Tabled(PlugIn):
    """Results that go into tables."""

    @property
    def table_column(self) -> TableColumn:
        """These estimates for ``maketables.ETable``, with their fixed effects and clusters."""
        return TableColumn(self._tabled)


def _contrast_row(name: str) -> str:
    """maketables reads a colon outside brackets as an interaction, and [...] as a category."""
    name = _MOVED.sub(r"\1\2=", name)
    return f"({name})" if ":" in name or "[" in name else name


class _Absorbing(str):
    """A term's name, which also tells ``summary_col(fixed_effects=)`` of the absorbed effects.

    That function asks whether any name holds "C(firm)", and has no other way to be told.
    """

    sets: list[str]

    def __contains__(self, text: object) -> bool:
        return text in self.sets or super().__contains__(str(text))


def term_index(terms: list[str], absorbed: str) -> pd.Index:
    if not (absorbed and terms):
        return pd.Index(terms)
    first = _Absorbing(terms[0])
    first.sets = [name if name.startswith("C(") else f"C({name})" for name in absorbed.split("+")]
    return pd.Index([first, *terms[1:]], dtype=object)
