"""The numbers of a problem that set the step it needs. Any of them may be traced."""

import math
from typing import NamedTuple

import numpy as np

from .._core.bounds import anchor, finite_ends, is_finite
from .._core.tracing import Numeric, detached, namespace, on_host_or_jitted, searchable
from .._domains.grid_space import GridSpace
from .._domains.network_space import NetworkSpace
from .._domains.space import Space
from .._problems.correlation import Correlation, kernel_of
from .species_view import SpeciesView

LAGS = (1, 4, 16, 64, 256, 1024)
_SAMPLED_NODES = 2**11
_CLOSELY = np.geomspace(0.03, 30, 48)


class SpaceSurvey(NamedTuple):
    """How quickly transport mixes the nodes, and how strong the noise is at one of them."""

    hops: Numeric  # diffusivity / dx² along each axis
    leak: Numeric  # the rate at which the walls drain the slowest wave
    strength: Numeric  # the variance that a node gains in unit time, over g²
    nodes: int = 1
    # Of the noise at neighbours along each axis, or None if it is white.
    correlation: Numeric | None = None
    is_network: bool = False
    is_carried: bool = False  # by a current or an inflow, which can make a level field uneven
    turnover: Numeric = 0.0  # the rate at which a network's noisiest nodes exchange their values
    sweep: Numeric = 0.0  # velocity² / (2 diffusivity), with what the grid adds to that


class Start(NamedTuple):
    """The values from which the field sets out."""

    low: Numeric
    mean: Numeric
    high: Numeric
    walls: Numeric  # their least and greatest value; the mean if none has one
    roughness: Numeric  # half the mean square difference at each of `LAGS`, for each axis


class Patches(NamedTuple):
    """How the drift's rate of growth differs between neighbours."""

    contrast: Numeric = 0.0  # the usual difference, where there is one
    # The rate of hops across such a difference, for each node of the better ground.
    crossings: Numeric = 0.0


@on_host_or_jitted
def patches_of(rates: Numeric, hops: Numeric, nodes: int) -> Patches:
    """`rates` are at some nodes, and in further rows at their neighbours along each axis."""
    xp = namespace(rates, hops)
    here, squares = rates[0], xp.nan_to_num(rates[1:] - rates[0]) ** 2
    contrast = xp.maximum(squares.max(), 1e-37)
    shares = squares / contrast
    usual = (shares**2).sum() / xp.maximum(shares.sum(), 1)
    middle = (xp.nanmax(here, initial=-np.inf) + xp.nanmin(here, initial=np.inf)) / 2
    better = (here >= middle).mean() + 2 / nodes
    crossings = (hops * shares.mean(axis=1)).sum() / xp.maximum(usual, 1e-37) / better
    return Patches((usual * contrast) ** 0.5, crossings)


class Table(NamedTuple):
    """f and g at every scale of u."""

    u: np.ndarray
    f: Numeric  # with a first axis of sites
    g: Numeric
    sites: list[Numeric]  # what the drift reads at each

    def at(self, values: Numeric, u: Numeric) -> Numeric:
        """Interpolate the last axis of `values`."""
        xp = namespace(values, u)
        points, values = xp.asarray(self.u), xp.asarray(values)
        left = xp.clip(xp.searchsorted(searchable(points, u), u) - 1, 0, len(points) - 2)
        share = (u - points[left]) / (points[left + 1] - points[left])
        return values[..., left] + share * (values[..., left + 1] - values[..., left])


def table_points(view: SpeciesView, dtype: np.dtype) -> np.ndarray:
    """Dense near the start, near the bounds, and as far as the drift goes."""
    bounds, (low, high) = view.bounds, view.start
    origin, limit = anchor(bounds)[0], float(np.finfo(dtype).max) ** 0.3
    size = max(abs(low - origin), abs(high - origin)) or view.unit
    farthest = bounds[1] - bounds[0] if is_finite(bounds) else 1e12 * max(size, view.unit)
    away = np.geomspace(1e-7 * size, min(farthest, max(limit, size)), 128)
    scales = {size, max(abs(u - origin) for u in view.reach)}
    away = np.sort([*away, *(min(s * k, away[-1]) for s in scales for k in _CLOSELY)])
    near = np.geomspace(1e-12 * size, size, 48)
    reach = np.clip(view.reach, origin - away[-1], origin + away[-1])
    spans = [(low, high), (reach[0], reach[1]), *([bounds] if is_finite(bounds) else [])]
    points = [low - away, high + away, origin + near, origin - near, np.array([origin])]
    points += [np.linspace(first, last, 65) for first, last in spans]
    points += [bound + inward * near for bound, inward in finite_ends(bounds)]
    u = np.unique(np.clip(np.concatenate(points), *bounds).astype(dtype)).astype(float)
    # Points a rounding apart would only measure the rounding.
    return u[np.append(True, np.diff(u) > 64 * np.finfo(dtype).eps * abs(u[1:]))]


def survey_space(space: Space, variance: Numeric, correlation: Correlation | None) -> SpaceSurvey:
    """`variance` is the square of the noise."""
    if isinstance(space, NetworkSpace):
        return _survey_network(space, variance)
    assert isinstance(space, GridSpace)
    return _survey_grid(space, variance, correlation)


def _survey_network(space: NetworkSpace, variance: Numeric) -> SpaceSurvey:
    hops, cells, leaving = detached((space.hops, space.cells, space.migration.leaving))
    # Small nodes are the noisiest, and count by that.
    weights, (first, last) = 1 / cells, space.sites.span or (0, 1)
    strength = variance * (weights**2).sum() / weights.sum()
    weights = weights / (leaving + 1 / (last - first))
    turnover = (weights * leaving).sum() / weights.sum()
    return SpaceSurvey(
        namespace(hops).stack(hops), 0.0, strength, space.size, is_network=True, turnover=turnover
    )


def _survey_grid(
    space: GridSpace, variance: Numeric, correlation: Correlation | None
) -> SpaceSurvey:
    hops, spacings = detached((space.hops, space.spacings))
    flows = detached(space.currents.extremes) if space.currents else [None] * len(hops)
    leak: Numeric = 0.0
    sweep: Numeric = 0.0
    for index, (axis, hop) in enumerate(zip(space.grid.axes, hops, strict=True)):
        faces = space.faces[2 * index : 2 * index + 2]
        held = sum(face.kind == "dirichlet" for face in faces)
        # The wall and the way to it are two resistances in a row.
        robin = detached(sum(face.rate for face in faces)) / (axis.n * spacings[index])
        slowest = hop * (math.pi / 2 / axis.n) ** 2
        leak = leak + held**2 * slowest + robin * slowest / (robin + slowest + 1e-37)
        if (flow := flows[index]) is not None:
            crossing = flow.speed.mean() / spacings[index]
            leak = leak + any(x.is_open or x.value is not None for x in faces) * crossing / axis.n
            sweep = sweep + crossing**2 / (2 * hop + 1e-37)
    xp = namespace(hops)
    is_carried = any(face.inflow is not None for face in space.faces)
    is_carried |= space.currents is not None and space.currents.keeps_mass
    survey = SpaceSurvey(
        xp.stack(hops), leak, variance, space.size, is_carried=is_carried, sweep=sweep
    )
    if correlation is None:
        return survey._replace(strength=variance / math.prod(spacings))
    kernel = kernel_of(correlation, space.sites.params)
    values = detached(kernel(xp.stack([0 * spacings[0], *spacings])))
    return survey._replace(strength=variance * values[0], correlation=values[1:] / values[0])


@on_host_or_jitted
def start_of(u0: Numeric, is_free: Numeric, walls: Numeric) -> Start:
    """`walls` are the values on them, with NaN for none."""
    shape = np.shape(is_free)
    xp, fields = namespace(u0, is_free), u0.reshape(-1, *shape)
    low, high = xp.where(is_free, fields, np.inf).min(), xp.where(is_free, fields, -np.inf).max()
    mean = xp.where(is_free, fields, 0).sum() / (len(fields) * xp.sum(is_free))
    size = math.prod(shape)
    picked = np.arange(size)
    if size > _SAMPLED_NODES:
        picked = np.random.default_rng(0).integers(size, size=_SAMPLED_NODES)
    index, rows = np.unravel_index(picked, shape), []
    field = xp.where(is_free, fields[0], mean)
    for axis, count in enumerate(shape):
        lags = np.minimum(LAGS, max(count // 2, 1)).astype(int)[:, None]
        moved = (*index[:axis], np.minimum(index[axis] + lags, count - 1), *index[axis + 1 :])
        rows.append(((field[moved] - field[index]) ** 2).mean(axis=1) / 2)
    roughness, xp = xp.stack(rows), namespace(walls, mean)
    ends = xp.where(xp.isnan(walls), np.inf, walls).min(), xp.nan_to_num(walls, nan=-np.inf).max()
    return Start(low, mean, high, xp.where(xp.isfinite(ends[0]), xp.stack(ends), mean), roughness)
