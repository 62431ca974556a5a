"""Where the drift takes several species, and how quickly they answer to one another there.

It is a rough survey on the host. It sets scales and steps, and no result is made from it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.tracing import Numeric, known, namespace
from .._models.box import Box, States
from .._models.probe import Probe

STARTS, _KEPT, _MOST_STEPS = 24, 48, 160
# The share by which a step may change a species, and the most species that take implicit steps.
_CHANGE, MOST_FOR_MATRICES = 0.4, 20


class Trajectories(NamedTuple):
    """A sample of the states that a run visits, and the range of each species."""

    states: States
    sites: list[np.ndarray]  # one for each state
    low: Float[np.ndarray, "species"]
    high: Float[np.ndarray, "species"]
    settled: Float[np.ndarray, "species"]  # the mean over the starts at the end


def starting_states(values: Float[np.ndarray, "points species"]) -> States:
    """The extremes of each species, the mean, and mixtures of those such as transport makes."""
    random = np.random.default_rng(0)
    extremes = np.unique(values[[*values.argmin(axis=0), *values.argmax(axis=0)]], axis=0)
    plain = np.concatenate([values.mean(axis=0)[None], random.permutation(extremes)[: STARTS // 3]])
    first, second = np.arange(STARTS) % len(plain), random.integers(len(plain), size=STARTS)
    second = (first + 1 + second % max(len(plain) - 1, 1)) % len(plain)
    shares = np.where(np.arange(STARTS) < len(plain), 0, random.choice([0.01, 0.1, 0.5], STARTS))
    return plain[first] + shares[:, None] * (plain[second] - plain[first])


@np.errstate(all="ignore")
def _visited(
    probe: Probe, box: Box, u: States, sites: list[np.ndarray], duration: Numeric
) -> list[States]:
    """Steps that each change the species by a fair share, until they or the time run out."""
    visited, sizes = [u], box.distance(u).max(axis=0)
    left, h = np.full(len(u), duration), np.full(len(u), duration / 64)
    is_implicit = u.shape[1] <= MOST_FOR_MATRICES

    for _ in range(_MOST_STEPS if is_implicit else _MOST_STEPS // 4):
        if not (left > 0).any():
            break
        h, reach = np.minimum(h, left), box.distance(u) + 0.01 * sizes
        if is_implicit:
            f, slopes = linearised(probe, box, u, sites, sizes)
            matrix = np.eye(u.shape[1]) - 0.55 * h[:, None, None] * slopes
            is_fair = np.nan_to_num(np.linalg.det(matrix)) > 0.2
            matrix = np.where(is_fair[:, None, None], matrix, np.eye(u.shape[1]))
            move = np.linalg.solve(matrix, (h[:, None] * f)[..., None])[..., 0]
        else:
            move, is_fair = h[:, None] * np.nan_to_num(probe(u, sites)[:, 0]), np.True_
        change = np.where(reach > 0, abs(move) / reach, 0).max(axis=1)
        change = np.where(is_fair & np.isfinite(move).all(axis=1), change, 4 * _CHANGE)
        is_taken = (change <= 1.5 * _CHANGE) & (abs(u + move).max(axis=1) < 1e60)
        u = np.where(is_taken[:, None], np.clip(u + move, box.lower, box.upper), u)
        left = left - h * is_taken
        h = np.minimum(h * np.clip(_CHANGE / change, 0.02, 2), duration / 16)
        sizes = np.maximum(sizes, box.distance(u).max(axis=0))
        visited.append(u)
    return visited


@np.errstate(all="ignore")
def after_pulses(
    probe: Probe, box: Box, start: np.ndarray, sites: list[np.ndarray], duration: float
) -> States:
    """Where the strongest pushes take a state. Held at its own time, each start could miss them."""
    f = np.nan_to_num(probe(np.tile(start, (len(sites[0]), 1)), sites)[:, 0])
    departures = abs(f - np.median(f, axis=0))
    shares = departures.mean(axis=0) / departures.max(axis=0)
    rows = np.flatnonzero(shares < 0.2)[: STARTS // 3]
    peaks = [x[departures.argmax(axis=0)[rows]] for x in sites]
    starts = np.tile(start, (len(rows), 1))
    return _visited(probe, box, starts, peaks, duration * shares[rows])[-1] if rows.size else starts


def travel(
    probe: Probe, box: Box, starts: States, sites: list[np.ndarray], duration: float
) -> Trajectories:
    random = np.random.default_rng(0)
    # A level start may be a rest point that repels, which only a nudge shows.
    nudges = 0.02 * random.normal(size=starts.shape) * (np.arange(len(starts)) % 3 == 2)[:, None]
    room = np.minimum(box.distance(starts), abs(box.upper - starts))
    visited = _visited(probe, box, starts + nudges * room, sites, duration)
    states, u = np.concatenate(visited), visited[-1]
    is_implicit = u.shape[1] <= MOST_FOR_MATRICES
    extremes = random.permutation(np.unique([states.argmin(axis=0), states.argmax(axis=0)]))
    count = _KEPT if is_implicit else _KEPT // 4
    kept = np.append(extremes[: count // 3], random.integers(len(states), size=count))[:count]
    kept[-count // 4 :] = np.arange(count // 4)
    kept_sites = [x[kept % len(u)] for x in sites]
    return Trajectories(
        states[kept], kept_sites, states.min(axis=0), states.max(axis=0), u.mean(axis=0)
    )


def linearised(
    probe: Probe, box: Box, u: Numeric, sites: Sequence[Numeric], scales: Numeric
) -> tuple[Numeric, Numeric]:
    """The drift and its Jacobian at each state. What is not finite counts as 0."""
    if known((probe.function, u, sites, scales)) is None:

        def one(u: Numeric, *site: Numeric) -> Numeric:
            return probe(u, site)[0]

        u = jnp.asarray(u, float)
        pair = (
            jax.vmap(function)(u, *map(jnp.asarray, sites)) for function in (one, jax.jacfwd(one))
        )
        return tuple(jnp.nan_to_num(x, posinf=0, neginf=0) for x in pair)  # type: ignore[return-value]
    gaps = 1e-6 * (abs(u) + 1e-3 * np.where(scales > 0, scales, scales.max() or 1))
    gaps = np.where(u + gaps > box.upper, -gaps, gaps)
    around = u[:, None] + np.eye(u.shape[1] + 1, u.shape[1], -1) * gaps[:, None]
    values = probe(around, [x[:, None] for x in sites])[:, :, 0]
    slopes = ((values[:, 1:] - values[:, :1]) / gaps[:, :, None]).swapaxes(1, 2)
    return tuple(np.nan_to_num(x, posinf=0, neginf=0) for x in (values[:, 0], slopes))  # type: ignore[return-value]


class Paces(NamedTuple):
    """Rates of the linearised drift at each state. No unit of any species enters them."""

    growth: Numeric  # of the fastest growing change
    turning: Numeric  # of the fastest oscillation
    coupling: Numeric  # at which a change comes back to a species through the others

    @classmethod
    def of(cls, slopes: Float[Numeric, "states species species"]) -> "Paces":
        xp, count = namespace(slopes), slopes.shape[-1]
        coupling = _perron_root(abs(slopes) * (1 - np.eye(count)))
        if xp is np and count <= MOST_FOR_MATRICES:
            roots = np.linalg.eigvals(slopes)
            return cls(roots.real.max(axis=1), abs(roots.imag).max(axis=1), coupling)
        return cls(xp.diagonal(slopes, 0, 1, 2).max(axis=1), 0 * coupling, coupling)


class LipschitzBox(NamedTuple):
    """A box of states, and a bound on the rate at which the drift changes in it."""

    low: Float[np.ndarray, "species"]
    high: Float[np.ndarray, "species"]
    steepness: float


def lipschitz_boxes(
    probe: Probe, box: Box, trajectories: Trajectories, scales: Numeric
) -> list[LipschitzBox]:
    """Ever smaller ones around the trajectories. Samples can vouch only for a low polynomial."""
    random, count, boxes = np.random.default_rng(0), len(scales), []
    shares = np.round(random.random((max(1024 // count, 6), count)) * 2) / 2
    shares[0], shares[1] = 0, 1
    width = (
        np.maximum(trajectories.high - trajectories.low, box.distance(trajectories.high)) + scales
    )
    for margin in (8, 2, 0.25) if (box.ends < 2).any() else (0,):
        low = np.where(np.isfinite(box.lower), box.lower, trajectories.low - margin * width)
        high = np.where(np.isfinite(box.upper), box.upper, trajectories.high + margin * width)
        sites = [x[:1] for x in trajectories.sites]
        slopes = linearised(probe, box, low + shares * (high - low), sites, scales)[1]
        boxes.append(
            LipschitzBox(low, high, 1.25 * float(_perron_root(abs(slopes).max(axis=0)[None])[0]))
        )
    return boxes


def _perron_root(matrices: Numeric) -> Numeric:
    """The mean gain of repeated products, after the first few have found their direction."""
    xp = namespace(matrices)

    def product(vector: Numeric, _: None = None) -> tuple[Numeric, Numeric]:
        image = (matrices * vector[:, None]).sum(axis=-1)
        size = xp.maximum(image.max(axis=1), 1e-30)
        return image / size[:, None], xp.log(size)

    return xp.exp(_repeated(product, xp.ones_like(matrices[:, 0]), 18)[6:].mean(axis=0))


def _repeated(step: Callable[..., tuple[Numeric, Numeric]], carry: Numeric, count: int) -> Numeric:
    if not isinstance(carry, np.ndarray):
        return jax.lax.scan(step, carry, length=count)[1]
    outputs = []
    for _ in range(count):
        carry, output = step(carry)
        outputs.append(output)
    return np.stack(outputs)
