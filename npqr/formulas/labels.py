"""Text that stands for categories, and text that only seems to."""

import re
import unicodedata
from numbers import Real

import pandas as pd

from .arguments import folded

_MOST_NUMBERED = 12  # categories such as "grade 3" or "18-24"
_FEWEST_FIGURES = 3
_VALUES_READ = 500
_NUMBER = re.compile(r"\d+(?:[.,'\s]\d+)*(?:[eE][-+]?\d+)?")


def canonical(text: str) -> str:
    """One encoding of accents, which Unicode lets a file write in two ways."""
    return unicodedata.normalize("NFC", text)


def _distinct(column: pd.Series) -> list[object]:
    return list(column.dropna().unique())


def one_encoding(column: pd.Series) -> pd.Series:
    """Labels, with those that differ only in how an accent is encoded made one."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    labels = column.cat.categories if is_categorical else column.unique()
    if labels.dtype.kind != "O":
        return column
    first: dict[str, str] = {}
    accented = [label for label in labels if isinstance(label, str) and not label.isascii()]
    same = {label: first.setdefault(canonical(label), label) for label in accented}
    others = {label: kept for label, kept in same.items() if label != kept}
    for label, kept in others.items():
        column = column.mask(column == label, kept)
    return column.cat.remove_categories(list(others)) if others and is_categorical else column


def _is_figure(text: str) -> bool:
    """Whether text is numbers and signs alone. Two numbers make a range, which is a category."""
    rest, count = _NUMBER.subn("", text)
    return count not in (0, 2) and not any(map(str.isalpha, rest))


def refuse_misread_text(column: pd.Series, name: str) -> None:
    """Stop numbers, dates or labelled codes that arrived as text from becoming categories.

    The rule knows no formats. Labels are refused if several are bare figures, as "1,5" and
    "05/17/16" are, or if more than a dozen hold a number and are not names, as "firm17" is.
    """
    if column.dtype.kind != "O":
        return
    values = _distinct(column)[:_VALUES_READ]
    if not any(isinstance(value, str) for value in values):
        return
    texts = [str(value) for value in values if isinstance(value, str | Real)]
    is_short_list = isinstance(column.dtype, pd.CategoricalDtype) and len(texts) <= _MOST_NUMBERED
    if is_short_list and all(map(str.isdecimal, texts)):  # codes that were declared as categories
        return
    numbered = [text for text in texts if _NUMBER.search(text) and not text.isidentifier()]
    figures = list(filter(_is_figure, numbered))
    others = [text for text in texts if any(map(str.isalnum, text)) and text not in figures]
    if len(numbered) > _MOST_NUMBERED or len(figures) >= min(_FEWEST_FIGURES, len(others) + 1):
        unread = pd.to_numeric(pd.Series(texts), errors="coerce").isna()
        shown = texts[unread.argmax()]
        # A code for a gap, such as Stata's ".", is the cause of the text and no example of it.
        link = "such as" if _NUMBER.search(shown) else "beside"
        term = name if name.isidentifier() else f"Q({name!r})"
        raise ValueError(
            f"Column {name!r} holds numbers as text, {link} {shown!r}. Convert it with "
            "pandas.to_numeric or, for dates, pandas.to_datetime (read a Stata file with "
            f"convert_categoricals=False). If its values are categories, write C({term})."
        )


def misspelt(column: pd.Series, name: str, ratio: float = 0.2) -> str:
    """A sentence on a rare category that differs from a common one only in case or spaces."""
    if column.dtype.kind != "O":
        return ""
    common: dict[str, tuple[str, int]] = {}
    for value, count in column.value_counts().items():
        if isinstance(value, str) and count:
            usual, most = common.setdefault(folded(value), (value, count))
            if usual != value and count <= ratio * most:
                return (
                    f"In {name!r}, {value!r} ({count} row{'s' * (count > 1)}) differs from "
                    f"{usual!r} ({most}) only in letter case or spaces; if they are one category, "
                    "merge them, as with .str.strip().str.lower()."
                )
    return ""
