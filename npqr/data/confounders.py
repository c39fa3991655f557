"""Terms that an effect cannot be adjusted for: those made from the treatment or the response."""

from typing import NamedTuple

import pandas as pd

from ..formulas import columns
from ..formulas.formula import label, sides
from ..formulas.names import names_in, resolve
from .effects import absorbed_terms
from .reading import Formulas, control_terms
from .table import Reading, as_categories, subset_rows


class _Term(NamedTuple):
    codes: list[str]
    argument: str

    def __str__(self) -> str:
        return f"{':'.join(map(label, self.codes))!r} in {self.argument}"

    def uses(self, name: str) -> bool:
        return any(name in names_in(code)[0] for code in self.codes)


def refuse_circular_terms(reading: Reading, formulas: Formulas, role: str = "treatment") -> None:
    """Refuse a term that uses the treatment, and terms that hold all that the response does.

    A gain score, as in ``I(post - pre) ~ pre``, keeps a column to itself and so passes. `role` is
    the argument that holds the treatment, or another column that splits the rows in two.
    """
    response, right = sides(formulas.formula)
    terms = [_Term(codes, "the formula") for codes in right if codes]
    terms += [_Term(codes, "controls=") for codes in control_terms(formulas.controls) if codes]
    terms += [_Term(codes, "absorb=") for codes in absorbed_terms(formulas.absorb)]
    codes = [response, *(as_categories(code, reading) for term in terms for code in term.codes)]
    rows = subset_rows(reading.subset, reading.data)
    used = resolve(codes, reading.data, reading.caller)[0]
    used = {name: column.iloc[rows] for name, column in used.items()}
    treatment = reading.extras.get(role)
    marks = []
    if treatment is not None:
        arm = columns.per_row(treatment, reading.data, role).iloc[rows]
        marks = [name for name, column in used.items() if _splits_alike(column, arm)]
        if isinstance(treatment, str):
            marks.insert(0, treatment)
        _refuse_treatment(terms, marks, isinstance(treatment, str), role)
    own = [name for name in names_in(response)[0] if name in used and name not in marks]
    if own:
        _refuse_response(terms, response, own, used)
    elif isinstance(treatment, str) and treatment in names_in(response)[0]:
        raise ValueError(
            f"The response {label(response)!r} holds nothing but the {_word(role)}; put the "
            "outcome on the left of the formula."
        )


def _word(role: str) -> str:
    return "treatment" if role == "fuzzy" else role


def _splits_alike(column: pd.Series, arm: pd.Series) -> bool:
    """Whether a column has one value in one of the two groups, and another in the other."""
    if column.head(100).nunique() > 2:  # spares most columns a pass over all their rows
        return False
    whole = column.notna() & arm.notna()
    own, values = pd.factorize(column[whole])
    # Both are numbered in order of appearance, so equal splits have equal numbers.
    return len(values) == 2 and bool((own == pd.factorize(arm[whole])[0]).all())


def _refuse_treatment(terms: list[_Term], marks: list[str], named: bool, role: str) -> None:
    """`marks` are the columns that tell the groups apart; the first is the treatment if `named`."""
    for name in marks:
        for term in terms:
            if not term.uses(name):
                continue
            what = f"{name!r}, which splits the rows just as the {_word(role)} does"
            if named and name == marks[0]:
                what = f"the {_word(role)} {name!r}"
            raise ValueError(
                f"The term {term} uses {what}. Adjusting for it distorts the effect, or leaves "
                f"the groups separated with nothing to compare. Drop it: {role}= names the "
                "groups, and each gets its own fit. With no other covariates, write 'y ~ 1'."
            )


def _refuse_response(
    terms: list[_Term], response: str, own: list[str], used: dict[str, pd.Series]
) -> None:
    """Refuse terms that, between them, use each of the response's `own` columns or a copy of it."""
    users = []
    for name in own:
        copies = [other for other, column in used.items() if column.equals(used[name])]
        found = [term for term in terms if any(map(term.uses, copies))]
        if not found:
            return
        users.append(found[0])
    if len(own) == 1 and used[own[0]].nunique() < 2:  # constant, which other errors say
        return
    listed = " and ".join(dict.fromkeys(map(str, users)))
    if all(term.codes == [response] and term.argument != "the formula" for term in users):
        role = "a control" if users[0].argument == "controls=" else "a fixed effect"
        raise ValueError(f"{label(response)!r} is both the response and {role}.")
    raise ValueError(
        f"The response {label(response)!r} is on both sides of the model, through {listed}. An "
        "effect at a fixed outcome has no meaning; adjust only for what precedes the treatment."
    )
