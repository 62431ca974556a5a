"""What the drift does on the bounds, judged at the scale of one problem."""

import math
import warnings

import numpy as np

from .._core.bounds import Bounds, extent, finite_ends, is_finite
from .._core.tracing import working_dtype
from .._models import assumptions
from .._models.assumptions import ZERO, End, Findings
from .._models.section import Section

# The tail of a sigmoid, or a regulariser, as a share of the drift where the field goes.
TAIL = 1e-11


def at_own_scale(section: Section, findings: Findings, reach: tuple[float, float]) -> Findings:
    """What a model's own checks forgave as small must be small at this problem's scale too."""
    if not section.inputs and not is_finite(section.bounds):
        inside = np.linspace(*reach, 1025)[1:-1] if reach[0] < reach[1] else np.array(reach)
        inside = inside[(inside > section.bounds[0]) & (inside < section.bounds[1])]
        if inside.size and (is_bad := np.isnan(section(inside).f)).any():
            assumptions.refuse_not_finite("drift", inside[is_bad][0])
    ends, obstacle, values = [], findings.obstacle, findings.values
    for end in findings.ends:
        f, g = assumptions.approach(findings.u, values, end.bound, end.inward)
        distance = max(abs(u - end.bound) for u in reach)
        stays_on_it = distance <= float(np.finfo(working_dtype()).eps) * abs(end.bound)
        is_near = abs(findings.u - end.bound) <= (
            extent(section.bounds) if stays_on_it else distance
        )
        f_size, g_size = (np.fmax.reduce(abs(x[is_near]), initial=0) for x in (values.f, values.g))
        if findings.kind is None and not stays_on_it:
            assumptions.check_diffusion_vanishes(g, end.bound, section.precision, g_size)
        if not section.inputs:
            end = _judged(end, f, section.precision_at(end.bound), f_size, stays_on_it)
            if end.push:
                obstacle = obstacle or assumptions.obstacle(f, g, end.bound, end.push, 1)
        ends.append(end)
    return findings._replace(ends=tuple(ends), obstacle=obstacle)


def _judged(
    end: End, f: assumptions.Approach, precision: float, size: float, stays_on_it: bool
) -> End:
    if not stays_on_it:
        end = end._replace(push=assumptions.checked_push(f, end.bound, end.inward, precision, size))
    outward = max(-end.inward * f.value, 0)
    if outward > max(ZERO * f.terms, TAIL * size):
        warnings.warn(
            f"drift points out through the bound u = {end.bound:g}, where it is {f.value:.3g}. "
            "That is faint beside the rest, so paths that get there are held on the bound. "
            "Make the drift vanish there, for instance by subtracting that value.",
            stacklevel=1,
        )
    return end._replace(forgiven=2.0 * outward)


def shared_ends(bounds: Bounds, findings: list[Findings]) -> tuple[End, ...]:
    """What holds for all stand-ins of a model with traced numbers."""

    def shared(index: int, bound: float, inward: int) -> End:
        alike = [found.ends[index] for found in findings]
        vanishes = alike and not any(end.push for end in alike)
        return End(bound, inward, 0.0 if vanishes else math.nan, any(e.is_singular for e in alike))

    return tuple(shared(index, *end) for index, end in enumerate(finite_ends(bounds)))
