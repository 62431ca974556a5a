"""Comparisons in standard errors."""

import numpy as np

from jaxlte._check.scores import DRAWS, TOLERANCE, draw, moment_score

__all__ = ["DRAWS", "TOLERANCE", "assert_within_error", "draw", "moment_score"]


def assert_within_error(estimate, stderr, truth, rounding=0.0):
    excess = np.abs(np.asarray(estimate) - truth) - rounding
    assert np.all(excess <= TOLERANCE * np.asarray(stderr)), (estimate, stderr, truth)
