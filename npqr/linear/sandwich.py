"""The errors of linear coefficients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..core.approach import gram
from ..core.dummies import whiten
from ..core.exact_fit import constant_columns
from ..inference.terms import InfluenceTerm, ScoreSums, Signs


class Scores(NamedTuple):
    """For coefficients that solve sum(w * design * scores) = 0."""

    rows: Array  # in the model's data
    w: Array
    scores: Array
    curvature: Array
    restored: Array | float = 1.0  # undoes the shrinking of each score by its effects
    signs: Signs | None = None


def coefficient_errors(design: Array, rows: Scores) -> InfluenceTerm:
    """A term whose estimates are the coefficients. It overwrites the design."""
    p, weights, shift = design.shape[1], rows.w * rows.curvature, np.eye(design.shape[1])
    for j in [j for j in constant_columns(design) if design[0, j]][:1]:
        middle = weights @ design / weights.sum() * (np.arange(p) != j)  # for data far from zero
        shift[j] -= middle / design[0, j]
        design -= middle
    sizes = np.sqrt(np.einsum("i,ij,ij->j", weights, design, design))
    shift = shift @ (first := whiten(design, weights))
    if np.abs(sizes[:, None] * first).max() > 100:  # restore a bad design's digits
        shift = shift @ whiten(design, weights)
    design *= rows.w[:, None]
    scores = rows.scores * rows.restored
    source = ScoreSums(rows.rows, design, scores, tilt=rows.curvature / rows.w, signs=rows.signs)
    return InfluenceTerm(source, shift)


def with_scores(plain: InfluenceTerm, rows: Scores) -> InfluenceTerm:
    """The same errors from the columns of a least-squares fit, whose leverage they then take.

    The fit has no effects, so its scores need no restoring.
    """
    source = replace(plain.source, scores=rows.scores, signs=rows.signs, memo={})
    curvature = gram(source.sd, rows.curvature / rows.w)
    return InfluenceTerm(source, np.linalg.solve(curvature, plain.loading.T).T)
