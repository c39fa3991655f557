"""A few numbers with a joint covariance, as tables want them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._threads import execution
from .._types import Array, Figure, Fittable, Hypothesis, Panels, Seed, Summary
from ..formulas import arguments
from ..formulas.constraints import Constraints, read_constraints
from ..inference.bands import SIDES
from ..inference.estimand import Estimand
from ..inference.joint import Asymmetric, Joint
from ..inference.supremum import upper_quantile
from ..report.options import PlotOptions
from ..report.process import draw_estimates
from .corridor import UNBOUNDED, Corridor
from .display import Displayed, report, with_statistic
from .labels import Labels
from .tabled import Tabled
from .tests.outcome import TestResult
from .tests.restrictions import TTestResult, wald_result

REPS = 9999
_CATEGORY = re.compile(r"(?<=.)\[[^\[\]]*\](?=:|\[|$)")
_NO_ERROR = (
    "Where the std err is NaN, the data show no error at all: the quantiles sit on mass points of "
    "the response, or the model fits it exactly."
)


def joint_of(estimand: Estimand, student: bool) -> Joint:
    """The law from which an estimand's intervals, p-values and tests are all read."""
    errors = estimand.coefficient_errors
    resolution = np.tile(estimand.resolution, len(estimand.losses))
    joint = Joint.of(errors, estimand.params, resolution, student)
    return Asymmetric.around(joint, errors) if estimand.asymmetric or errors.rests_on_few else joint


class TableNames(NamedTuple):
    """What statsmodels' tables read from a model."""

    endog_names: str
    exog_names: list[str]


class Estimates(Displayed, Tabled):
    """A few estimates with a joint covariance, from ``get_margeff``, ``contrast`` or ``average``.

    They are indexed by term or, with several levels, by (q, term); ``estimates[q]`` is one
    level. An interval excludes zero just when the p-value is below alpha, and `test_zero` gives
    that p-value too. With clusters or HAC the law is Student's.
    statsmodels' ``summary_col`` takes them as they are, and the package maketables takes their
    `table_column`.

    References
    ----------
    Chaudhuri, Doksum and Samarov (1997) for average slopes of quantiles.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.9])
    >>> slopes = res.get_margeff()
    >>> list(slopes.params.index)
    [(0.1, 'income'), (0.9, 'income')]
    >>> slopes.test_equal().pvalue < 0.05
    True
    """

    def __init__(self, joint: Joint, labels: Labels) -> None:
        self._joint = joint
        self._labels = labels
        if np.isnan(joint.se[~np.isnan(joint.estimate)]).any() and _NO_ERROR not in labels.notes:
            self._labels = replace(labels, notes=[*labels.notes, _NO_ERROR])
        if joint.unbounded and UNBOUNDED not in self._labels.notes:
            self._labels = replace(self._labels, notes=[*self._labels.notes, UNBOUNDED])
        self.model: Any = self._names  # what statsmodels' tables read

    def _running(
        self, n_jobs: int | None = None, progress: bool | None = None
    ) -> AbstractContextManager[None]:
        return execution(*arguments.workers(n_jobs, progress))

    @property
    def _tabled(self) -> Estimates:
        return self

    @property
    def _names(self) -> TableNames:
        labels = self._labels
        if labels.many:
            return TableNames(labels.quantity, [f"{term}, q={q:g}" for q, term in labels.index])
        return TableNames(f"{labels.quantity}, {labels.level_names[0]}", list(labels.terms))

    def _headed(self, model: Fittable) -> Fittable:
        """statsmodels' tables take their headings from the model."""
        vars(model := copy(model))["_headings"] = self._names
        return model

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: ``"robust"``, ``"cluster"`` or ``"HAC"``."""
        return str(dict(self._labels.facts)["Covariance Type"])

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._labels.nobs

    @property
    def q(self) -> float | list[float]:
        """The level, or the list of levels in increasing order."""
        return list(self._labels.levels) if self._labels.many else self._labels.levels[0]

    def __iter__(self) -> Iterator[float]:
        return iter(self._labels.levels)

    def __getitem__(self, q: float) -> Estimates:
        """The estimates at one level."""
        k, count = arguments.level_place(q, self._labels.levels), len(self._labels.terms)
        return Estimates(self._joint.take(k * count + np.arange(count)), self._labels.level(k))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._labels.index, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._joint.estimate)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._joint.se)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`; NaN where the p-value follows skew, steps or bias, and differs."""
        return self._series(self._joint.t)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, each for its own estimate being zero."""
        return self._series(self._joint.pvalues)

    def cov_params(self) -> pd.DataFrame:
        """The covariance, across levels too."""
        return pd.DataFrame(self._joint.covariance, self._labels.index, self._labels.index)

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """The limits, in columns 0 and 1; with `simultaneous`, they hold all at once."""
        alpha = arguments.probability("alpha", alpha)
        z = -ndtri(alpha / 2)
        if arguments.flag("simultaneous", simultaneous) and len(self._joint.se) > 1:
            reps = arguments.draws_for(None, alpha, REPS)
            z = upper_quantile(self._joint.suprema(reps, np.random.default_rng(0)), alpha)
        return pd.DataFrame(np.column_stack(self._joint.limits(z)), self._labels.index)

    def corridor(
        self,
        alpha: float = 0.05,
        *,
        side: str = "two-sided",
        reps: int | None = None,
        rng: Seed | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Corridor:
        """A band that holds all the estimates, at all the fitted levels, at once.

        With ``rng=0`` its limits are those of ``conf_int(simultaneous=True)``. The arguments are
        those of `LocalResults.corridor`.
        """
        alpha = arguments.probability("alpha", alpha)
        arguments.choice("side", side, SIDES)
        reps = arguments.draws_for(reps, alpha, REPS)
        generator = arguments.generator(rng)
        with self._running(n_jobs, progress):
            draws = self._joint.suprema(reps, generator, 2 if side == "two-sided" else 1)
        limits, critical = self._joint.corridor(draws, alpha, side)
        labels = self._labels
        values = {name: v.reshape(len(labels.levels), -1) for name, v in limits.items()}
        return Corridor(alpha, "robust", side, critical, values, labels.layout, reps, labels.notes)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``estimate``, ``std err``, ``t``, ``p-value``, ``lower``, ``upper`` and any ``df``."""
        joint = self._joint
        lower, upper = joint.limits(-ndtri(arguments.probability("alpha", alpha) / 2))
        values = {"estimate": joint.estimate, "std err": joint.se, "t": joint.t}
        values |= {"p-value": joint.pvalues, "lower": lower, "upper": upper}
        values |= {} if joint.freedom is None else {"df": joint.freedom}
        return pd.DataFrame(values, self._labels.index, copy=True)

    def _table(self, alpha: float, word: str = "estimate") -> pd.DataFrame:
        frame = with_statistic(self.summary_frame(alpha))
        letter = "z" if self._joint.freedom is None else "t"
        corrected = self._joint.centre
        if not np.allclose(corrected, self._joint.estimate, rtol=1e-9, atol=0):
            frame.insert(1, "corrected", corrected)
        for end in ("lower", "upper"):  # across steps, a limit may be zero but for rounding
            frame[end] = frame[end].mask(frame[end].abs() < 1e-7 * frame["std err"], 0.0)
        frame["p-value"] = [f"{p:.3f}" for p in frame["p-value"]]
        names = {"estimate": word, "t": letter, "term": ""}
        names["p-value"] = f"P>|{letter}|" if "t" in frame else "p-value"
        names |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        return self._labels.keys.join(frame.round({"t": 2, "df": 1}).reset_index(drop=True)).rename(
            columns=names
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, and the estimates with their intervals."""
        labels = self._labels
        caption = f"By {labels.level_word}" if labels.many else labels.level_names[0].capitalize()
        return report(labels.title, labels.facts, [(caption, self._table(alpha))], labels.notes)

    def _terms(self, term: str | None) -> Array:
        """The places of one term or of all, as levels by terms."""
        terms = self._labels.terms
        places = np.arange(len(self._joint.se)).reshape(-1, len(terms))
        if term is None:
            return places
        for known in (terms, self._labels.term_keys or []):
            if term in known:
                return places[:, [known.index(term)]]
        owners = [_CATEGORY.sub("", name) for name in terms]  # a factor has several estimates
        names = list(dict.fromkeys(owners))
        if (k := arguments.term_place(term, names)) is not None:
            return places[:, np.array(owners) == names[k]]
        if (k := arguments.term_place(term, terms)) is not None:
            return places[:, [k]]
        raise ValueError(
            f"term={term!r} must be one of {terms[:20]}." + arguments.suggestion(term, names)
        )

    def _test(
        self, sizes: Array, where: pd.DataFrame, words: tuple[str, str, str], draws: Array
    ) -> TestResult:
        k = int(np.argmax(sizes))
        location = where.astype(object).iloc[k].rename(None)
        notes = [note for note in self._labels.notes if note == _NO_ERROR]
        return TestResult(float(sizes[k]), *words, draws, location, _notes=notes)

    def test_zero(
        self, *, term: str | None = None, reps: int = REPS, rng: Seed | None = 0
    ) -> TestResult:
        """Test that all the estimates, or those of one `term`, are zero at every level.

        The statistic is the largest of theirs, so it rejects just when a simultaneous interval
        excludes zero. The default seed makes the p-value the same in every run.
        """
        places = self._terms(term).ravel()
        joint, where = self._joint.take(places), self._labels.keys.iloc[places]
        null = f"{'every estimate' if term is None else term} is zero{self._labels.at_every_level}"
        words = null, "it is not, somewhere", "Test of no effect"
        if np.isnan(joint.pvalues).all():
            raise ValueError(f"There is nothing to test against. {_NO_ERROR}")
        with self._running():
            draws = joint.suprema(arguments.replications(reps), arguments.generator(rng))
        return self._test(np.abs(joint.departure), where, words, draws)

    def test_equal(
        self, *, term: str | None = None, reps: int = REPS, rng: Seed | None = 0
    ) -> TestResult:
        """Test that each term, or one `term`, has the same value at every level.

        The statistic is the largest standardised difference between two levels. An intercept
        rises with the level by construction, so it is tested only if `term` names it.
        """
        places, labels = self._terms(term), self._labels
        slopes = [k for k, name in enumerate(labels.terms) if name not in labels.intercepts]
        tested = term or ("each slope" if len(slopes) < len(labels.terms) else "each term")
        if term is None:
            places = places[:, slopes]
        if not places.size:
            raise ValueError("test_equal compares slopes, and this model has only an intercept.")
        if len(places) < 2:
            raise ValueError(
                "test_equal compares quantiles or expectiles; fit with several, as in "
                "q=[0.1, 0.5, 0.9]."
            )
        order = np.arange(places.size).reshape(places.shape)
        low, high = (order[side].ravel() for side in np.triu_indices(len(places), 1))
        if len(low) > arguments.MOST_DIFFERENCES:
            raise ValueError(
                f"There are {len(low):,} differences, and the limit is "
                f"{arguments.MOST_DIFFERENCES:,}. Name one term=, or fit fewer values of q."
            )
        keys = labels.keys.iloc[places.ravel()]
        where = keys.iloc[high].assign(**{"against q": keys["q"].to_numpy()[low]})
        null = f"{tested} is the same{labels.at_every_level}"
        simulation = arguments.replications(reps), arguments.generator(rng)
        with self._running():
            sizes, draws = self._joint.take(places.ravel()).differences(high, low, *simulation)
        if np.isnan(sizes).any() and not np.nan_to_num(sizes).any():
            raise ValueError(f"There is nothing to test against. {_NO_ERROR}")
        plural = "values of q" if labels.level_word == "q" else f"{labels.level_word}s"
        words = null, f"it differs between two {plural}", f"Test of equality across {plural}"
        return self._test(np.nan_to_num(sizes), where, words, draws)

    def _constraints(self, given: Hypothesis) -> Constraints:
        labels = self._labels
        return read_constraints(given, labels.terms, labels.levels, labels.many)

    def t_test(self, r_matrix: Hypothesis) -> TTestResult:
        """Test each of some linear hypotheses, and estimate its combination of the terms.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: ``"union = 0, educ = 2 * tenure"``; a matrix R, for ``R b = 0``; or
            ``(R, r)``. With several levels, a hypothesis on the terms is tested at each.
            ``"educ[q=0.9] = educ[q=0.1]"`` compares levels, as does a matrix with a column for
            each of `params`.
        """
        return TTestResult(self._joint, self._constraints(r_matrix), self._labels.facts)

    def wald_test(self, r_matrix: Hypothesis, *, scalar: bool = True) -> TestResult:
        """Test that all of some linear hypotheses hold, written as for `t_test`.

        The statistic is chi-squared, or F where the estimates have degrees of freedom. Against a
        departure in a single estimate, `test_zero` has more power. The statistic is always a
        number, as statsmodels' is with ``scalar=True``.
        """
        if not arguments.flag("scalar", scalar):
            raise ValueError("scalar=False is not supported: the statistic is always a number.")
        return wald_result(self._joint, self._constraints(r_matrix))

    def plot(
        self,
        ax: Panels | None = None,
        *,
        term: str | None = None,
        alpha: float = 0.05,
        **options: Unpack[PlotOptions],
    ) -> Figure:
        """Draw each term, or one `term`, against the level, and return the figure.

        The outer band is simultaneous over all that is drawn. With one level, each term is a
        point with its intervals. The options are those of `Corridor.plot`.
        """
        places, labels = self._terms(term), self._labels
        shown = replace(labels, terms=[labels.terms[k] for k in places[0]], term_keys=None)
        own = Estimates(self._joint.take(places.ravel()), shown)
        frame, outer = own.summary_frame(alpha), own.conf_int(alpha, simultaneous=True)
        if len(frame) > 1:
            frame["outer_lower"], frame["outer_upper"] = outer[0], outer[1]
        frame = shown.keys.join(frame.reset_index(drop=True))
        quantity = labels.axis or labels.quantity
        return draw_estimates(frame, quantity, 1 - alpha, ax, options, labels.level_word)

    def __repr__(self) -> str:
        labels = self._labels
        terms = ", ".join(labels.terms[:4]) + ", ..." * (len(labels.terms) > 4)
        levels = f"q={self.q}" if labels.many else labels.level_names[0]
        return f"<{type(self).__name__}: {labels.title.lower()} ({terms}), {levels}>"
