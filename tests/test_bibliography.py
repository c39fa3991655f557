"""Each author-year citation in the manual and the code is in docs/bibliography.md."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A surname is one capitalised word, unless its first part is named here.
NAME = r"(?:De |Santos |Sant')?[A-ZÀ-Þ][^\W\d_]+(?:-[^\W\d_]+)*"
CITATION = re.compile(
    rf"\b(?P<names>(?:{NAME}(?:, {NAME})*,? and )?{NAME})(?P<others> et al\.)?(?:'s?)?"
    r"(?: \(|, )(?P<year>(?:18|19|20)\d\d[a-z]?)(?=[),;:])"
)
ENTRY = re.compile(r"^- ([^()]+) \((\d{4}[a-z]?)\)\.", re.MULTILINE)


def citations(text):
    """The surnames, the year, and whether "et al." follows; lines may break anywhere."""
    text = re.sub(r"\s+(?:#\s+)?", " ", text)
    return [
        (tuple(re.findall(NAME, found["names"])), found["year"], bool(found["others"]))
        for found in CITATION.finditer(text)
    ]


def entries():
    text = (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8")
    return [(tuple(re.findall(NAME, authors)), year) for authors, year in ENTRY.findall(text)]


@pytest.mark.parametrize("pattern", ["docs/*.md", "docs/methods/*.md", "npqr/**/*.py"])
def test_every_citation_has_an_entry(pattern):
    listed = entries()
    cited = [
        (path, *citation)
        for path in sorted(ROOT.glob(pattern))
        for citation in citations(path.read_text(encoding="utf-8"))
    ]
    assert cited
    missing = [
        f"{path.relative_to(ROOT)}: {', '.join(names)} ({year})"
        for path, names, year, others in cited
        if not any(
            (authors[: len(names)] if others else authors) == names and dated == year
            for authors, dated in listed
        )
    ]
    assert not missing, "not in docs/bibliography.md:\n" + "\n".join(missing)


def undated(text, works):
    """The line and the authors, wherever a joint work's authors are named without a year."""
    gap = r"\s+(?:#\s+)?"
    for names in works:
        phrase = f"{', '.join(names[:-1])} and {names[-1]}"
        pattern = rf"\b{phrase}\b(?!(?:'s?)?,? \(?\d{{4}})".replace(" ", gap)
        for found in re.finditer(pattern, text):
            yield text.count("\n", 0, found.start()) + 1, phrase


@pytest.mark.parametrize("pattern", ["docs/methods/*.md", "npqr/**/*.py"])
def test_joint_works_are_cited_with_a_year(pattern):
    """Without a year, a citation would escape the test above."""
    works = {names: year for names, year in entries() if len(names) > 1}
    years = {f"{', '.join(names[:-1])} and {names[-1]}": year for names, year in works.items()}
    missing = [
        f"{path.relative_to(ROOT)}:{line}: {phrase} ({years[phrase]})"
        for path in sorted(ROOT.glob(pattern))
        for line, phrase in sorted(undated(path.read_text(encoding="utf-8"), works))
    ]
    assert not missing, "add the year:\n" + "\n".join(missing)


def test_undated_citations_are_found():
    text = "Yu and Jones (1998), Yu and Jones's (1998) rule\n(Yu and Jones, 1998), Yu\n# and Jones."
    assert list(undated(text, [("Yu", "Jones")])) == [(2, "Yu and Jones")]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("Following Robinson (1988), a", [(("Robinson",), "1988", False)]),
        ("Kupiec's (1995) ratio", [(("Kupiec",), "1995", False)]),
        ("Andrews' (1991) rule", [(("Andrews",), "1991", False)]),
        ("(Feng et al., 2011)", [(("Feng",), "2011", True)]),
        ("Parente and Santos Silva\n(2016)", [(("Parente", "Santos Silva"), "2016", False)]),
        ("(Oh, Lee and\n    # Nychka, 2011)", [(("Oh", "Lee", "Nychka"), "2011", False)]),
        ("(Fan, 1992; Lee, 2003)", [(("Fan",), "1992", False), (("Lee",), "2003", False)]),
        ("days (since 1970, for dates), or arange(0.5, 2000)", []),
    ],
)
def test_citations_are_found(text, expected):
    assert citations(text) == expected
