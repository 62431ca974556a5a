"""Estimates of the relative error that a step causes in a mean, for each cause.

They come from the equation linearised where the field goes. Their constants are set so that they
lie above the errors measured in `scripts/benchmark defaults`.
"""

from typing import NamedTuple

import numpy as np

from .._core.tracing import Numeric, namespace, searchable
from .._equation.bounds import Bounds, anchor, finite_ends
from .forcing import Forcing
from .habits import Habits
from .knots import Bends
from .survey import LAGS, Patches, SpaceSurvey, Start, Table
from .terrain import Terrain


class Situation(NamedTuple):
    """All that the errors of a step depend on."""

    table: Table
    terrain: Terrain
    start: Start
    space: SpaceSurvey
    forcings: tuple[Forcing, ...]
    bounds: Bounds
    duration: float
    varies_in_space: bool
    patches: Patches = Patches()
    bends: tuple[Bends, ...] = ()

    def smooth_errors(self, habits: Habits, dt: Numeric) -> dict[str, Numeric]:
        return smooth_errors(self, habits, dt)

    def distance(self, u: Numeric) -> Numeric:
        return abs(u - anchor(self.bounds)[0])

    @property
    def memory(self) -> Numeric:
        """For how long an error stays, if the drift or the walls pull everywhere."""
        xp = namespace(self.terrain, self.space)
        return 1 / xp.maximum(self.space.leak - self.terrain.growth, 1 / self.duration)

    @property
    def pull(self) -> Numeric:
        """The usual rate at which the drift takes back a kick."""
        return (self.terrain.slopes**2).mean() ** 0.5

    @property
    def size(self) -> Numeric:
        """What an error is relative to. The origin of u may be far off, and mean nothing."""
        u = self.terrain.u
        return namespace(u).minimum(self.distance(u).mean(), 2 * (u[-1] - u[0]))

    @property
    def settled(self) -> Numeric:
        """Where the drift takes the mean, but clear of the origin."""
        (origin, inward), settled = anchor(self.bounds), self.terrain.settled
        least = 1e-6 * self.size
        return namespace(self).where(
            self.distance(settled) > least, settled, origin + inward * least
        )

    @property
    def healing(self) -> Numeric:
        """The rate at which a relative error fades there. Under a linear drift it never does."""
        origin = anchor(self.bounds)[0]
        distances = (self.settled - origin) * np.array([0.9, 1.1])
        per_head = self.speed(origin + distances) / distances
        return abs(per_head[1] - per_head[0]) / 0.2

    def speed(self, u: Numeric) -> Numeric:
        """That of a level field, under the drift and the loss through the walls."""
        drained = self.space.leak * (self.start.walls.mean() - u)
        return self.table.at(self.table.f, u).mean(axis=0) + drained

    @property
    def has_front(self) -> Numeric:
        """A front needs an uneven field that straddles, or touches, a point that repels."""
        terrain, start, xp = self.terrain, self.start, namespace(self)
        margin, zero = 0.01 * (terrain.u[-1] - terrain.u[0]), 1e-6 * abs(terrain.f).max()
        low, high = xp.clip(xp.stack([start.low - margin, start.high + margin]), *self.bounds)
        f = self.table.at(self.table.f, low + (high - low) * np.linspace(0, 1, 65))

        def comes_before(first: Numeric, second: Numeric) -> Numeric:
            return ((xp.cumsum(first, axis=1)[:, :-1] > 0) & second[:, 1:]).any()

        # On a bound f is zero, which may repel as well.
        repels = comes_before(f <= zero, f > zero) | comes_before(f < -zero, f >= -zero)
        is_uneven = (start.high > start.low) | (start.walls != start.mean).any()
        # Noise parts a level field that could fall either way.
        is_parted = (self.space.strength > 0) & comes_before(f < -zero, f > zero)
        return repels & (is_uneven | is_parted)


def smooth_errors(situation: Situation, habits: Habits, dt: Numeric) -> dict[str, Numeric]:
    """By cause, for each step in `dt`."""
    xp = namespace(situation, dt)
    reaction = _splitting(situation, habits, dt) + _rough_start(situation, habits, dt)
    if situation.varies_in_space:
        reaction = reaction + _patchy(situation, habits, dt)
    noise = xp.maximum(_noise(situation, habits, dt), _early_noise(situation, dt))
    if situation.space.is_network:
        reaction = reaction + _between_places(situation, habits, dt)
        noise = xp.maximum(noise, _drifting_apart(situation, habits, dt))
    if habits.is_euler:
        reaction = reaction + _euler(situation, dt)
    # Past half of the stable step, the shortest waves ring.
    ringing = 4 * situation.space.hops.sum() * dt if habits.heat == "explicit" else 0 * dt
    # Where no front carries it along, an error is forgotten once the field has settled.
    memory = situation.memory
    memory = xp.where(situation.has_front, memory, 1 / (1 / memory + situation.healing / 4))
    forcing = [x.smooth_error(dt, memory) for x in situation.forcings]
    errors = {
        "stability": xp.where(ringing > 2.001, 1e3, xp.where(ringing > 1.001, 0.03, 0)),
        "reaction": reaction,
        "noise": noise,
        "walls": _walls(situation, habits, dt),
        "forcing": sum(forcing, 0 * dt),
        "current": _smearing(situation, habits, dt),
    }
    return {cause: xp.minimum(xp.nan_to_num(error), 1e3) for cause, error in errors.items()}


def _is_uneven(situation: Situation) -> Numeric:
    """Whether the field departs from a constant, on which reaction and transport commute."""
    start, space = situation.start, situation.space
    is_uneven = (start.high > start.low) | (space.strength > 0) | (space.leak > 0)
    is_uneven |= space.is_network | space.is_carried
    return (is_uneven | situation.varies_in_space) & (space.hops.sum() > 0)


def _splitting(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """Transport commutes with a constant rate, so only the rate's range counts."""
    terrain, space, xp = situation.terrain, situation.space, namespace(situation, dt)
    # A pull that is faster than all else makes a wall, whose place the step hardly moves.
    fastest = xp.maximum(3 * abs(terrain.growth), 4 * space.hops.sum())
    rate = (terrain.growth - xp.maximum(terrain.slopes.min(), terrain.growth - fastest)) / 2
    if space.correlation is not None:
        # The drift then holds Itô's correction.
        rate = rate + space.strength * ((xp.diff(terrain.g) / terrain.gap) ** 2).mean() / 2
    turn = xp.where(_is_uneven(situation), rate, 0) * dt
    error = 0.07 * turn**2 + (0.07 * turn if habits.heat in ("stencil", "explicit") else 0)
    # Only in a front is the field steep for long, and the rate at both ends of its range.
    weight = xp.where(situation.has_front, 1, 0.25 if situation.varies_in_space else 0.1)
    return error * weight * xp.minimum(rate * situation.memory, 1)


def _patchy(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """On uneven ground a step misjudges the overall rate of growth, and that error builds up."""
    terrain, xp = situation.terrain, namespace(situation, dt)
    (contrast, crossings), hop = situation.patches, situation.space.hops.sum()
    # Little of the field is found next to a deadly patch.
    crossings = crossings * xp.maximum(1 / (1 + contrast / (4 * hop)), 0.01)
    contrast = xp.minimum(contrast, 2 / dt)
    # About the rate at which transport drains the better ground.
    loss = (crossings * xp.minimum(contrast, 4 * hop) ** 2) ** (1 / 3)
    rate = crossings * (contrast * dt) ** 2 / 16
    rate = rate + (0 if habits.is_heat_exact else 0.15 * loss**2 * dt)
    is_full = terrain.f[:, -1].max() < 0.05 * terrain.f.max()
    healing = xp.where(is_full, xp.maximum(terrain.growth - 1.3 * loss, 0), 0)
    return rate / (xp.maximum(healing, situation.healing) + 1 / situation.duration)


def _smearing(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """An implicit step adds velocity² dt / 2 to the diffusivity, and an explicit one takes it."""
    weight = {"implicit": 0.3, "explicit": 0.1, "stencil": 0.1}.get(habits.heat, 0)
    return weight * situation.space.sweep * dt


def _between_places(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """On a network neighbours differ by much, and the value at each node must be right."""
    terrain, xp = situation.terrain, namespace(situation, dt)
    leaving = 2 * situation.space.hops.sum()
    contrast = (terrain.growth - terrain.slopes.min()) / 2
    # A node that drains for longer than five e-foldings has next to nothing left to misjudge.
    rate = xp.minimum(xp.maximum(terrain.growth, 5 / situation.duration), leaving)
    rate = xp.maximum(rate, 2 / situation.duration * (leaving > 0))
    pace, foldings = rate * dt, xp.minimum(rate * situation.duration, 5)
    error = foldings * {"exact": 0, "two passes": 0.2 * pace**2}.get(habits.heat, 0.3 * pace)
    parting = xp.minimum(contrast, leaving) * dt
    error = error + 0.04 * parting**2 + 0.15 * parting * (habits.halved is None)
    if not situation.varies_in_space:
        return error
    # Where the drift differs, such as at a source, transport keeps undoing what it has done.
    undoing = xp.minimum(xp.ptp(terrain.f, axis=0).mean() / situation.size, leaving) * dt
    first = 0.4 * (habits.halved is None) + 0.25 * (not habits.is_heat_exact)
    second = 0.2 if habits.heat == "two passes" else 0.04
    error = error + undoing * (first + second * xp.minimum((leaving + situation.pull) * dt, 4))
    # That also misjudges the rate of growth, and such an error builds up.
    lasting = contrast / (situation.healing + 1 / situation.duration)
    slip = second * contrast * dt * xp.minimum(leaving * dt, 4)
    return error + lasting * (slip + 0.15 * parting * (not habits.is_heat_exact))


def _drifting_apart(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """A node's variance is a balance of its noise and its exchange, which a step takes in turn."""
    space, xp = situation.space, namespace(situation, dt)
    lasting = 1 / (2 * space.turnover + 1 / situation.duration)
    variance = space.strength * (situation.terrain.g**2).mean() * lasting / situation.size**2
    turn = space.turnover * dt
    second = 0.6 if habits.heat == "two passes" else 0.3
    first = (habits.halved is None) + 0.5 * (not habits.is_heat_exact)
    return xp.minimum(30 * variance, 0.5) * (first * turn + second * turn**2)


def _curvature(terrain: Terrain, values: Numeric) -> Numeric:
    """Half the size of the second derivative at the inner points."""
    second = namespace(values).diff(values, 2) / terrain.gap
    return abs(second) / terrain.gap / 2


def _rough_start(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """The first reaction acts on u0 before transport has smoothed it."""
    terrain, start, xp = situation.terrain, situation.start, namespace(situation, dt)
    time = 1 / xp.maximum(situation.pull, 1 / situation.duration)
    spreads = (2 * situation.space.hops * time) ** 0.5
    rough = sum(
        xp.interp(spread**2, searchable(np.append(0.0, LAGS) ** 2, spread), xp.append(0, row))
        for spread, row in zip(spreads, start.roughness, strict=True)
    )
    size = xp.maximum(situation.distance(start.mean), 1e-30)
    size = size if finite_ends(situation.bounds) else situation.size
    rate = _curvature(terrain, terrain.f).mean() * rough / size
    # Under a front's speed, or a pull, a delay counts for less and less.
    fading = 1 + (abs(terrain.growth) / 3 + situation.space.leak) * situation.duration
    share = 0.5 if habits.halved is None else xp.minimum(situation.space.hops.sum() * dt / 6, 0.25)
    return share * rate * dt / fading


def _euler(situation: Situation, dt: Numeric) -> Numeric:
    """An Euler step misses a share of each e-folding."""
    terrain, xp = situation.terrain, namespace(situation, dt)
    rate = xp.maximum(abs(terrain.slopes).max(), terrain.growth)
    first, last = situation.distance(situation.start.mean), situation.distance(terrain.settled)
    foldings = xp.where(first > 0, abs(xp.log(xp.maximum(last, 1e-30) / first)), 0)
    if situation.forcings:
        # A field that swings keeps folding.
        foldings = foldings + rate / (2 * situation.healing + 2 / situation.duration)
    foldings = xp.minimum(rate * situation.memory, xp.maximum(foldings, 0.4))
    return rate * dt / 2 * foldings + 0.1 * (rate * dt) ** 2


def _walls(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """Next to a wall on which f is not zero, the reaction runs ahead of transport."""
    terrain, space, xp = situation.terrain, situation.space, namespace(situation, dt)
    walls, table = situation.start.walls, situation.table
    push = abs(table.at(table.f, walls)).mean(axis=0)
    time = 1 / (situation.pull + space.leak + 1 / situation.duration)
    share = (space.leak * time) ** 0.5
    layer = share * (situation.distance(walls) + push * time)
    size = xp.maximum(layer, situation.distance(terrain.settled))
    rate = (share * push / xp.where(size > 0, size, 1)).max()
    ratio = xp.minimum(2 * space.hops.max() * dt, 1)
    rate = rate * {None: 0.4, "heat": 0.1 * ratio, "reaction": 0.2}[habits.halved]
    if habits.second_weight is not None:
        rate = rate * ratio / 4  # the wall reacts too
    if not habits.is_heat_exact:
        # A field that is still draining at the end has drained at a wrong rate all along.
        draining = abs(situation.speed(situation.settled)) / situation.distance(situation.settled)
        # So has one whose growth makes up for the loss.
        held = abs(situation.settled - walls.mean()) / situation.distance(situation.settled)
        draining = xp.maximum(draining, terrain.growth * xp.minimum(held, 1))
        lasting = 1 / (situation.healing + 1 / situation.duration)
        rate = rate + space.leak * xp.minimum(draining, space.leak) * lasting / 2
    return rate * dt


def _waves(space: SpaceSurvey) -> tuple[list[Numeric], Numeric]:
    """Rates of decay along each axis, and the share of the noise that each wave gets."""
    if space.correlation is not None:
        return [x[None] for x in 2 * space.hops * (1 - space.correlation)], np.ones(1)
    ndim = len(space.hops)
    points = (np.arange(count := (32, 12, 6)[ndim - 1]) + 0.5) / count
    roots = np.reshape(np.meshgrid(*[points] * ndim), (ndim, -1))
    rates = 4 * np.sin(np.pi / 2 * roots**2) ** 2
    weights = np.prod(2 * roots / count, axis=0)
    return [hop * rate for hop, rate in zip(space.hops, rates, strict=True)], weights


def _noise(situation: Situation, habits: Habits, dt: Numeric) -> Numeric:
    """A step gives short waves the wrong variance, which a curved drift turns into a bias."""
    terrain, space, xp = situation.terrain, situation.space, namespace(situation, dt)
    waves, weights = _waves(space)
    pull = situation.pull + space.leak + 0.5 / situation.duration
    steps = dt[:, None]
    # For a unit strength of noise.
    exact = (weights / (2 * (sum(waves) + pull))).sum()
    variances = habits.variances(
        [wave * steps for wave in waves], pull * steps, [hop * steps for hop in space.hops]
    )
    # Where a step changes a wave by a mere rounding, these formulas hold nothing else.
    is_clear = (sum(waves) + pull) * steps > 30 * np.finfo(steps.dtype).eps ** 0.5
    seen, saved = (
        abs((xp.where(is_clear, steps * x - 0.5 / (sum(waves) + pull), 0) * weights).sum(axis=1))
        for x in variances
    )
    seen = xp.maximum(seen, xp.minimum(situation.pull * dt / 10, 0.5) * dt)

    # Pairs are for the whole range of the field, and for where it settles.
    table, inner = situation.table, terrain.u[1:-1]
    settled = situation.settled
    last = situation.distance(settled)
    squares, at_last = (space.strength * g**2 for g in (terrain.g, table.at(table.g, settled)))
    curvature = _curvature(terrain, terrain.f).mean(axis=0)
    nearness = xp.exp(-xp.minimum(((inner - settled) / (6 * terrain.gap)) ** 2, 30))
    biases = xp.stack(
        [
            (curvature * squares[1:-1]).mean() / situation.size,
            (curvature * nearness).sum()
            / nearness.sum()
            * at_last
            / last
            * bool(finite_ends(situation.bounds)),
        ]
    )
    healing = xp.stack([pull, situation.healing])
    # Near the edge of extinction the pull that is left is weak, and errors last.
    healing = xp.maximum(healing - 2 * biases * exact, 0.2 * healing)
    in_mean = (biases / xp.maximum(healing, 1 / situation.duration)).max() * seen

    # The noise's variance for each time, over the mean square.
    usual = squares.mean() / (situation.distance(terrain.u) ** 2).mean()
    share = xp.where(terrain.growth > 0, usual, xp.maximum(usual, at_last / last**2))
    feedback = xp.maximum(xp.diff(squares, 2).mean() / terrain.gap / terrain.gap / 2, 0)
    # In a small box the level itself wanders, and that holds most of the variance.
    variance = xp.maximum(exact, 0.5 / pull / space.nodes)
    in_square = (saved + seen * feedback / pull) / (1 / share + variance)
    # Where the step cannot bias the mean, or the mean may be 0, the mean square stands for it.
    is_affine = curvature.mean() * situation.size <= 1e-2 * pull
    is_second = is_affine | (not finite_ends(situation.bounds))
    return xp.maximum(in_mean, xp.where(is_second, 1, 0.1) * in_square)


def _early_noise(situation: Situation, dt: Numeric) -> Numeric:
    """A seed's fate is settled while it is small, so a kick in mid-step comes too late for it."""
    table, xp = situation.table, namespace(situation, dt)
    origin, inward = anchor(situation.bounds)
    seed = xp.maximum(situation.distance(situation.start.mean), 1e-6 * situation.size)
    around = origin + inward * seed * np.array([0.9, 1.1])
    f, g = table.at(table.f, around), table.at(table.g, around)
    # The rate at which the noise's variance falls behind the square of a growing departure.
    lead = inward * (f[:, 1] - f[:, 0] - (g[1] - g[0]) / (g.mean() + 1e-37) * f.mean(axis=1))
    rate = 2 * xp.clip(lead.max() / (0.2 * seed), 0, xp.maximum(situation.terrain.growth, 0))
    variance = situation.space.strength * (g.mean() / seed) ** 2 / (rate + 1 / situation.duration)
    is_bounded = bool(finite_ends(situation.bounds))
    return is_bounded * (rate * dt) ** 2 / 24 * xp.minimum(variance, 1)
