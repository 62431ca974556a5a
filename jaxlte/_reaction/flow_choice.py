"""Which flow a drift gets."""

import math

from .._core.tracing import known
from .._expression.facts import polynomial_degree
from .._expression.timed import Timed
from .._models.noise_kinds import NoiseKind
from .._noise.node_equation import NodeEquation
from .flow import AffineFlow, Flow, limits
from .riccati_flow import RiccatiFlow, largest_z
from .stepped_flow import CHANGE, AdaptiveFlow, FixedFlow

_MOST_FIXED_SUBSTEPS = 2**6


def build_flow(equation: NodeEquation, share: float, *, is_mean: bool = False) -> Flow:
    """The flow over `share` of the step. Its form does not depend on `share`.

    It goes with the noise's step, unless `is_mean` asks for Itô's drift, which moves the mean.
    """
    # Correlated noise is stepped as Stratonovich's, so Itô's needs a correction.
    correction = 0.5 * equation.is_stratonovich - 0.5 * (not equation.is_white and not is_mean)
    analysis, drift = equation.analysis, equation.drift(correction)
    is_free = equation.amplitude.is_free
    shared = drift, share * equation.step, is_free, limits(analysis), analysis.bounds
    degree = polynomial_degree(drift.function)
    if degree <= 1:
        return AffineFlow(*shared)
    steepness = analysis.steepness + (_steepness_of_correction(equation) if correction else 0)
    stiffness = steepness * float(known(equation.step, math.inf)) / 2
    if degree == 2:
        return RiccatiFlow(*shared, largest_z(stiffness), equation.mode.platform == "cpu")
    needed = stiffness / CHANGE
    if needed <= _MOST_FIXED_SUBSTEPS:
        return FixedFlow(*shared, 2 ** math.ceil(math.log2(max(needed, 1))))
    return AdaptiveFlow(*shared)


def _steepness_of_correction(equation: NodeEquation) -> float:
    if equation.analysis.noise_kind is not NoiseKind.QUADRATIC or isinstance(equation.noise, Timed):
        return math.inf
    strongest = (equation.noise * equation.analysis.noise_scale).max()
    return 2 * float(known(strongest, math.inf)) ** 2
