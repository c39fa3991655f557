"""Summaries in statsmodels' style, in which names stay text in every format."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = re.compile(r"[-+]?(inf|[\d.,]+(e[-+]?\d+)?%?)")


def show(value: Any) -> str:
    """A table cell."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value.floor("s"))
    if isinstance(value, float):
        if abs(value) >= 1e4 and abs(value) < 1e16:
            return f"{value:.0f}"
        return f"{value:.4g}"
    if isinstance(value, pd.Timedelta):
        return str(value.round("s"))
    return " ".join(str(value).splitlines())


def _latex(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in text)


def _spreadsheet(text: str) -> str:
    formula = text.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBER.fullmatch(text)
    return "'" + text if formula else text


class _Table(SimpleTable):
    """One of a report's `tables`. statsmodels' own would pass names through as markup."""

    def __init__(self, caption: str, head: list[str], body: list[list[str]]) -> None:
        super().__init__(body, head or None, title=caption)
        self._caption, self._head, self._body = caption, head, body

    def as_html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        out = ['<table class="simpletable">', f"<caption>{html.escape(self._caption)}</caption>"]
        out += [line(self._head, "th")] * bool(self._head)
        return "\n".join([*out, *(line(row, "td") for row in self._body), "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        columns = "l" + "r" * (len(self._head) - 1) if self._head else "lrlr"
        out = [_latex(self._caption) + r"\par", rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
        out += [" & ".join(map(_latex, self._head)) + r" \\ \hline"] * bool(self._head)
        out += [" & ".join(map(_latex, row)) + r" \\" for row in self._body]
        out += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *out, r"\end{center}"] if center else out)

    def as_csv(self) -> str:
        return _csv([[self._caption], *[self._head] * bool(self._head), *self._body])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()


def _csv(rows: list[list[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_spreadsheet, row) for row in rows)
    return out.getvalue()


class Report(Summary):
    """Facts in two columns, then tables, then notes."""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, Any]],
        frames: Sequence[tuple[str, pd.DataFrame]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__()
        pairs = [[f"{name}:", show(value)] for name, value in facts]
        half = (len(pairs) + 1) // 2
        rows = [a + b for a, b in zip(pairs[:half], [*pairs[half:], ["", ""]], strict=False)]
        self._parts: list[tuple[str, list[str], list[list[str]]]] = [(title, [], rows)]
        for caption, frame in frames:
            body = [[show(value) for value in row] for row in frame.astype(object).to_numpy()]
            self._parts.append((caption, [show(name) for name in frame.columns], body))
        listed = [f"[{k + 1}] {show(note)}" for k, note in enumerate(dict.fromkeys(notes))]
        self.tables = [_Table(*part) for part in self._parts]
        self.extra_txt = "\n".join(["Notes:", *listed]) if notes else None

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").removeprefix("Notes:\n").splitlines()

    def add_extra_txt(self, etext: str | Sequence[str]) -> None:
        """Add lines after the notes, which stay because they hold the fit's warnings."""
        lines = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(["Notes:", *self._notes, *lines])

    def as_text(self) -> str:
        laid = []
        for caption, head, body in self._parts:
            rows = [head, *body] if head else body
            laid.append((caption, head, rows, [max(map(len, c)) for c in zip(*rows, strict=True)]))
        width = max(_WIDTH, *(sum(sizes) + 2 * len(sizes) - 2 for *_, sizes in laid))
        lines = []
        for caption, head, rows, sizes in laid:
            spare = width - sum(sizes)
            lines += [caption.center(width).rstrip(), ("-" if head else "=") * width]
            for row in rows:
                if head:
                    gap, odd = divmod(spare, max(len(sizes) - 1, 1))
                    rest = [
                        cell.rjust(size + gap)
                        for cell, size in zip(row[1:], sizes[1:], strict=True)
                    ]
                    lines.append(row[0].ljust(sizes[0] + odd) + "".join(rest))
                else:
                    pad, odd = divmod(spare - 3, 2)
                    left = row[0] + row[1].rjust(sizes[0] + sizes[1] + pad + odd - len(row[0]))
                    right = row[2] + row[3].rjust(sizes[2] + sizes[3] + pad - len(row[2]))
                    lines.append(f"{left}   {right}".rstrip())
            lines.append("=" * width)
        if self._notes:
            lines += [
                "Notes:",
                *(textwrap.fill(n, width, subsequent_indent="    ") for n in self._notes),
            ]
        return "\n".join(lines)

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        notes = [_latex(note) + r"\par" for note in self._notes]
        return "\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes])
        return "".join(table.as_csv() for table in self.tables) + notes

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
