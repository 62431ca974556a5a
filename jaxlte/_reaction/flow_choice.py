"""Which flow a drift gets."""

import math

import numpy as np

from .._core.tracing import known
from .._expression.facts import polynomial_degree
from .._expression.timed import Timed
from .._models.noise_kinds import NoiseKind
from .._noise.node_sde import NodeSDE
from .riccati_flow import RiccatiFlow, largest_z
from .scalar_flow import AffineFlow, ScalarFlow, limits
from .stepped_flow import CHANGE, AdaptiveFlow, FixedFlow

_MOST_FIXED_SUBSTEPS = 2**6


def build_flow(
    node: NodeSDE, share: float, fineness: float = 1, *, is_mean: bool = False
) -> ScalarFlow:
    """The flow over `share` of the step. Its form does not depend on `share`.

    It goes with the noise's step, unless `is_mean` asks for Itô's drift, which moves the mean.
    """
    correction = node.correction(is_mean)
    sde, drift = node.sde, node.drift(correction)
    is_free = node.amplitude.is_free
    shared = drift, share * node.step, is_free, limits(sde), sde.bounds
    degree = polynomial_degree(drift.function)
    if degree <= 1:
        return AffineFlow(*shared)
    steepness = sde.steepness + (_steepness_of_correction(node) if correction else 0)
    stiffness = steepness * float(known(node.step, math.inf)) / 2
    if degree == 2:
        return RiccatiFlow(*shared, largest_z(stiffness), node.mode.platform == "cpu")
    needed = fineness * stiffness / CHANGE
    if needed <= _MOST_FIXED_SUBSTEPS:
        return FixedFlow(*shared, 2 ** math.ceil(math.log2(max(needed, 1))))
    return AdaptiveFlow(*shared, np.array(CHANGE / fineness))


def _steepness_of_correction(node: NodeSDE) -> float:
    if node.sde.noise_kind is not NoiseKind.QUADRATIC or isinstance(node.noise, Timed):
        return math.inf
    strongest = (node.noise * node.sde.noise_scale).max()
    return 2 * float(known(strongest, math.inf)) ** 2
