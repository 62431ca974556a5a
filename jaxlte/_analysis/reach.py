"""Where the drift takes a single species, which is the scale at which it must be judged.

On a line the flow keeps its order, so the two ends of the start say all, and need no steps.
"""

from collections.abc import Callable

import numpy as np

from .._core.bounds import Bounds, anchor, extent
from .._core.tracing import known
from .._models.probe import Probe
from .scope import Scope, sample_sites

# The drift at some values of u, with a first axis of sites.
Drift = Callable[[np.ndarray], np.ndarray]

_WIDELY = np.append(0, np.geomspace(1e-120, 1, 127))
_CLOSELY = np.sort([*np.geomspace(1e-12, 1, 63), *np.linspace(0, 1, 65)])


def start_and_reach(
    probe: Probe | None, bounds: Bounds, scope: Scope
) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Where the field starts, how far the drift takes it, and its typical size."""
    origin, inward = anchor(bounds)
    anywhere = sorted([origin, origin + inward * extent(bounds)])
    low, high = _starting_range(scope) or anywhere
    start = max(low, bounds[0]), min(high, bounds[1])
    sites = [x[:, None, None] for x in sample_sites(scope)]

    def after(time: float) -> tuple[float, float]:
        if probe is None:
            return start
        return carried(lambda u: probe(u[None, ..., None], sites)[..., 0, 0], bounds, start, time)

    def size(values: tuple[float, float]) -> float:
        return max(abs(u - origin) for u in values)

    duration = float(known(scope.span[1] - scope.span[0], 0.0))
    reach = typical = after(duration)
    # Growth that no rest point stops says little, since diffusion to the walls may hold it.
    if size(reach) > 1e3 * size(start) and size(after(np.inf)) > 1e50:
        typical = after(duration / 1e3)
        typical = typical if size(typical) < 1e50 else start
    return start, reach, size(typical) or extent(bounds)


def _starting_range(scope: Scope) -> tuple[float, float] | None:
    values = np.concatenate([[], *(np.ravel(known(x, np.nan)) for x in scope.states)])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else None


@np.errstate(all="ignore")
def carried(
    drift: Drift, bounds: Bounds, start: tuple[float, float], duration: float
) -> tuple[float, float]:
    """How far down and up the drift can take `start` in that time, at its fastest site."""
    origins, signs = np.array(start)[:, None], np.array([[-1], [1]])
    limits = np.minimum(signs * (np.array(bounds)[:, None] - origins), 1e60)
    # First over every scale, then closely up to where that stopped.
    for shares in (_WIDELY, _CLOSELY):
        distances = limits * shares
        speeds = np.fmax.reduce(signs * drift(origins + signs * distances), axis=0)
        before, after = speeds[:, :-1], speeds[:, 1:]
        # Exact for a speed that is linear between the samples.
        is_level = abs(after - before) <= 1e-6 * before
        pace = np.where(is_level, 1 / before, np.log(after / before) / (after - before))
        times = np.cumsum(
            np.where((before > 0) & (after > 0), np.diff(distances) * pace, np.inf), 1
        )
        passed = np.minimum((times < duration).sum(axis=1) + 1, len(shares) - 1)[:, None]
        limits = np.where(speeds[:, :1] > 0, np.take_along_axis(distances, passed, 1), 0)
    low, high = np.clip(origins + signs * limits, *bounds)[:, 0]
    return float(low), float(high)
