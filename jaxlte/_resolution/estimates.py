"""Estimates of the relative error that a step causes in a mean, for each cause.

They come from the equation linearised where the field goes. Their constants are set so that they
lie above the errors measured in `scripts/benchmark defaults`.
"""

from typing import NamedTuple

import numpy as np

from .._core.bounds import Bounds, anchor, finite_ends
from .._core.tracing import Numeric, namespace, searchable
from .forcing import Forcing
from .knots import Bends
from .scheme_traits import SchemeTraits
from .survey import LAGS, Patches, SpaceSurvey, Start, Table
from .visited_range import VisitedRange


class SpeciesErrors(NamedTuple):
    """All that the errors of a step depend on, for one species with the others held."""

    table: Table
    visited: VisitedRange
    start: Start
    space: SpaceSurvey
    forcings: tuple[Forcing, ...]
    bounds: Bounds
    duration: float
    varies_in_space: bool
    patches: Patches = Patches()
    bends: tuple[Bends, ...] = ()

    def distance(self, u: Numeric) -> Numeric:
        return abs(u - anchor(self.bounds)[0])

    @property
    def memory(self) -> Numeric:
        """For how long an error stays, if the drift or the walls pull everywhere."""
        xp = namespace(self.visited, self.space)
        return 1 / xp.maximum(self.space.leak - self.visited.growth, 1 / self.duration)

    @property
    def pull(self) -> Numeric:
        """The usual rate at which the drift takes back a kick."""
        return (self.visited.slopes**2).mean() ** 0.5

    @property
    def size(self) -> Numeric:
        """What an error is relative to. The origin of u may be far off, and mean nothing."""
        u = self.visited.u
        return namespace(u).minimum(self.distance(u).mean(), 2 * (u[-1] - u[0]))

    @property
    def settled(self) -> Numeric:
        """Where the drift takes the mean, but clear of the origin."""
        (origin, inward), settled = anchor(self.bounds), self.visited.settled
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
        visited, start, xp = self.visited, self.start, namespace(self)
        margin, zero = 0.01 * (visited.u[-1] - visited.u[0]), 1e-6 * abs(visited.f).max()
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


def smooth_errors(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> dict[str, Numeric]:
    """By cause, for each step in `dt`."""
    xp = namespace(species, dt)
    reaction = _splitting(species, traits, dt) + _rough_start(species, traits, dt)
    if species.varies_in_space:
        reaction = reaction + _patchy(species, traits, dt)
    noise = xp.maximum(_noise(species, traits, dt), _early_noise(species, dt))
    if species.space.is_network:
        reaction = reaction + _between_places(species, traits, dt)
        noise = xp.maximum(noise, _drifting_apart(species, traits, dt))
    if traits.is_euler:
        reaction = reaction + _euler(species, dt)
    # Past half of the stable step, the shortest waves ring.
    ringing = 4 * species.space.hops.sum() * dt if traits.heat == "explicit" else 0 * dt
    # Where no front carries it along, an error is forgotten once the field has settled.
    memory = species.memory
    memory = xp.where(species.has_front, memory, 1 / (1 / memory + species.healing / 4))
    forcing = [x.smooth_error(dt, memory) for x in species.forcings]
    errors = {
        "stability": xp.where(ringing > 2.001, 1e3, xp.where(ringing > 1.001, 0.03, 0)),
        "reaction": reaction,
        "noise": noise,
        "walls": _walls(species, traits, dt),
        "forcing": sum(forcing, 0 * dt),
        "current": _smearing(species, traits, dt),
    }
    return {cause: xp.minimum(xp.nan_to_num(error), 1e3) for cause, error in errors.items()}


def _is_uneven(species: SpeciesErrors) -> Numeric:
    """Whether the field departs from a constant, on which reaction and transport commute."""
    start, space = species.start, species.space
    is_uneven = (start.high > start.low) | (space.strength > 0) | (space.leak > 0)
    is_uneven |= space.is_network | space.is_carried
    return (is_uneven | species.varies_in_space) & (space.hops.sum() > 0)


def _splitting(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """Transport commutes with a constant rate, so only the rate's range counts."""
    visited, space, xp = species.visited, species.space, namespace(species, dt)
    # A pull that is faster than all else makes a wall, whose place the step hardly moves.
    fastest = xp.maximum(3 * abs(visited.growth), 4 * space.hops.sum())
    rate = (visited.growth - xp.maximum(visited.slopes.min(), visited.growth - fastest)) / 2
    if space.correlation is not None:
        # The drift then holds Itô's correction.
        rate = rate + space.strength * ((xp.diff(visited.g) / visited.gap) ** 2).mean() / 2
    turn = xp.where(_is_uneven(species), rate, 0) * dt
    error = 0.07 * turn**2 + (0.07 * turn if traits.heat in ("stencil", "explicit") else 0)
    # Only in a front is the field steep for long, and the rate at both ends of its range.
    weight = xp.where(species.has_front, 1, 0.25 if species.varies_in_space else 0.1)
    return error * weight * xp.minimum(rate * species.memory, 1)


def _patchy(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """On uneven ground a step misjudges the overall rate of growth, and that error builds up."""
    visited, xp = species.visited, namespace(species, dt)
    (contrast, crossings), hop = species.patches, species.space.hops.sum()
    # Little of the field is found next to a deadly patch.
    crossings = crossings * xp.maximum(1 / (1 + contrast / (4 * hop)), 0.01)
    contrast = xp.minimum(contrast, 2 / dt)
    # About the rate at which transport drains the better ground.
    loss = (crossings * xp.minimum(contrast, 4 * hop) ** 2) ** (1 / 3)
    rate = crossings * (contrast * dt) ** 2 / 16
    rate = rate + (0 if traits.is_heat_exact else 0.15 * loss**2 * dt)
    is_full = visited.f[:, -1].max() < 0.05 * visited.f.max()
    healing = xp.where(is_full, xp.maximum(visited.growth - 1.3 * loss, 0), 0)
    return rate / (xp.maximum(healing, species.healing) + 1 / species.duration)


def _smearing(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """An implicit step adds velocity² dt / 2 to the diffusivity, and an explicit one takes it."""
    weight = {"implicit": 0.3, "explicit": 0.1, "stencil": 0.1}.get(traits.heat, 0)
    return weight * species.space.sweep * dt


def _between_places(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """On a network neighbours differ by much, and the value at each node must be right."""
    visited, xp = species.visited, namespace(species, dt)
    leaving = 2 * species.space.hops.sum()
    contrast = (visited.growth - visited.slopes.min()) / 2
    # A node that drains for longer than five e-foldings has next to nothing left to misjudge.
    rate = xp.minimum(xp.maximum(visited.growth, 5 / species.duration), leaving)
    rate = xp.maximum(rate, 2 / species.duration * (leaving > 0))
    pace, foldings = rate * dt, xp.minimum(rate * species.duration, 5)
    error = foldings * {"exact": 0, "two passes": 0.2 * pace**2}.get(traits.heat, 0.3 * pace)
    parting = xp.minimum(contrast, leaving) * dt
    error = error + 0.04 * parting**2 + 0.15 * parting * (traits.halved is None)
    if not species.varies_in_space:
        return error
    # Where the drift differs, such as at a source, transport keeps undoing what it has done.
    undoing = xp.minimum(xp.ptp(visited.f, axis=0).mean() / species.size, leaving) * dt
    first = 0.4 * (traits.halved is None) + 0.25 * (not traits.is_heat_exact)
    second = 0.2 if traits.heat == "two passes" else 0.04
    error = error + undoing * (first + second * xp.minimum((leaving + species.pull) * dt, 4))
    # That also misjudges the rate of growth, and such an error builds up.
    lasting = contrast / (species.healing + 1 / species.duration)
    slip = second * contrast * dt * xp.minimum(leaving * dt, 4)
    return error + lasting * (slip + 0.15 * parting * (not traits.is_heat_exact))


def _drifting_apart(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """A node's variance is a balance of its noise and its exchange, which a step takes in turn."""
    space, xp = species.space, namespace(species, dt)
    lasting = 1 / (2 * space.turnover + 1 / species.duration)
    variance = space.strength * (species.visited.g**2).mean() * lasting / species.size**2
    turn = space.turnover * dt
    second = 0.6 if traits.heat == "two passes" else 0.3
    first = (traits.halved is None) + 0.5 * (not traits.is_heat_exact)
    return xp.minimum(30 * variance, 0.5) * (first * turn + second * turn**2)


def _curvature(visited: VisitedRange, values: Numeric) -> Numeric:
    """Half the size of the second derivative at the inner points."""
    second = namespace(values).diff(values, 2) / visited.gap
    return abs(second) / visited.gap / 2


def _rough_start(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """The first reaction acts on u0 before transport has smoothed it."""
    visited, start, xp = species.visited, species.start, namespace(species, dt)
    time = 1 / xp.maximum(species.pull, 1 / species.duration)
    spreads = (2 * species.space.hops * time) ** 0.5
    rough = sum(
        xp.interp(spread**2, searchable(np.append(0.0, LAGS) ** 2, spread), xp.append(0, row))
        for spread, row in zip(spreads, start.roughness, strict=True)
    )
    size = xp.maximum(species.distance(start.mean), 1e-30)
    size = size if finite_ends(species.bounds) else species.size
    rate = _curvature(visited, visited.f).mean() * rough / size
    # Under a front's speed, or a pull, a delay counts for less and less.
    fading = 1 + (abs(visited.growth) / 3 + species.space.leak) * species.duration
    share = 0.5 if traits.halved is None else xp.minimum(species.space.hops.sum() * dt / 6, 0.25)
    return share * rate * dt / fading


def _euler(species: SpeciesErrors, dt: Numeric) -> Numeric:
    """An Euler step misses a share of each e-folding."""
    visited, xp = species.visited, namespace(species, dt)
    rate = xp.maximum(abs(visited.slopes).max(), visited.growth)
    first, last = (
        species.distance(species.start.mean),
        species.distance(visited.settled),
    )
    foldings = xp.where(first > 0, abs(xp.log(xp.maximum(last, 1e-30) / first)), 0)
    if species.forcings:
        # A field that swings keeps folding.
        foldings = foldings + rate / (2 * species.healing + 2 / species.duration)
    foldings = xp.minimum(rate * species.memory, xp.maximum(foldings, 0.4))
    return rate * dt / 2 * foldings + 0.1 * (rate * dt) ** 2


def _walls(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """Next to a wall on which f is not zero, the reaction runs ahead of transport."""
    visited, space, xp = species.visited, species.space, namespace(species, dt)
    walls, table = species.start.walls, species.table
    push = abs(table.at(table.f, walls)).mean(axis=0)
    time = 1 / (species.pull + space.leak + 1 / species.duration)
    share = (space.leak * time) ** 0.5
    layer = share * (species.distance(walls) + push * time)
    size = xp.maximum(layer, species.distance(visited.settled))
    rate = (share * push / xp.where(size > 0, size, 1)).max()
    ratio = xp.minimum(2 * space.hops.max() * dt, 1)
    rate = rate * {None: 0.4, "heat": 0.1 * ratio, "reaction": 0.2}[traits.halved]
    if traits.second_weight is not None:
        rate = rate * ratio / 4  # the wall reacts too
    if not traits.is_heat_exact:
        # A field that is still draining at the end has drained at a wrong rate all along.
        draining = abs(species.speed(species.settled)) / species.distance(species.settled)
        # So has one whose growth makes up for the loss.
        held = abs(species.settled - walls.mean()) / species.distance(species.settled)
        draining = xp.maximum(draining, visited.growth * xp.minimum(held, 1))
        lasting = 1 / (species.healing + 1 / species.duration)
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


def _noise(species: SpeciesErrors, traits: SchemeTraits, dt: Numeric) -> Numeric:
    """A step gives short waves the wrong variance, which a curved drift turns into a bias."""
    visited, space, xp = species.visited, species.space, namespace(species, dt)
    waves, weights = _waves(space)
    pull = species.pull + space.leak + 0.5 / species.duration
    steps = dt[:, None]
    # For a unit strength of noise.
    exact = (weights / (2 * (sum(waves) + pull))).sum()
    variances = traits.variances(
        [wave * steps for wave in waves], pull * steps, [hop * steps for hop in space.hops]
    )
    # Where a step changes a wave by a mere rounding, these formulas hold nothing else.
    is_clear = (sum(waves) + pull) * steps > 30 * np.finfo(steps.dtype).eps ** 0.5
    seen, saved = (
        abs((xp.where(is_clear, steps * x - 0.5 / (sum(waves) + pull), 0) * weights).sum(axis=1))
        for x in variances
    )
    seen = xp.maximum(seen, xp.minimum(species.pull * dt / 10, 0.5) * dt)

    # Pairs are for the whole range of the field, and for where it settles.
    table, inner = species.table, visited.u[1:-1]
    settled = species.settled
    last = species.distance(settled)
    squares, at_last = (space.strength * g**2 for g in (visited.g, table.at(table.g, settled)))
    curvature = _curvature(visited, visited.f).mean(axis=0)
    nearness = xp.exp(-xp.minimum(((inner - settled) / (6 * visited.gap)) ** 2, 30))
    biases = xp.stack(
        [
            (curvature * squares[1:-1]).mean() / species.size,
            (curvature * nearness).sum()
            / nearness.sum()
            * at_last
            / last
            * bool(finite_ends(species.bounds)),
        ]
    )
    healing = xp.stack([pull, species.healing])
    # Near the edge of extinction the pull that is left is weak, and errors last.
    healing = xp.maximum(healing - 2 * biases * exact, 0.2 * healing)
    in_mean = (biases / xp.maximum(healing, 1 / species.duration)).max() * seen

    # The noise's variance for each time, over the mean square.
    usual = squares.mean() / (species.distance(visited.u) ** 2).mean()
    share = xp.where(visited.growth > 0, usual, xp.maximum(usual, at_last / last**2))
    feedback = xp.maximum(xp.diff(squares, 2).mean() / visited.gap / visited.gap / 2, 0)
    # In a small box the level itself wanders, and that holds most of the variance.
    variance = xp.maximum(exact, 0.5 / pull / space.nodes)
    in_square = (saved + seen * feedback / pull) / (1 / share + variance)
    # Where the step cannot bias the mean, or the mean may be 0, the mean square stands for it.
    is_affine = curvature.mean() * species.size <= 1e-2 * pull
    is_second = is_affine | (not finite_ends(species.bounds))
    # A large mean hides the variance from the mean square. It may be ten times as far off, and
    # what a step loses to diffusion alone is the grid's error.
    in_variance = 0.1 * saved / (1e-4 / share + variance) * xp.minimum(3 * species.pull * dt, 1)
    return xp.maximum(xp.maximum(in_mean, in_variance), xp.where(is_second, 1, 0.1) * in_square)


def _early_noise(species: SpeciesErrors, dt: Numeric) -> Numeric:
    """A seed's fate is settled while it is small, so a kick in mid-step comes too late for it."""
    table, xp = species.table, namespace(species, dt)
    origin, inward = anchor(species.bounds)
    seed = xp.maximum(species.distance(species.start.mean), 1e-6 * species.size)
    around = origin + inward * seed * np.array([0.9, 1.1])
    f, g = table.at(table.f, around), table.at(table.g, around)
    # The rate at which the noise's variance falls behind the square of a growing departure.
    lead = inward * (f[:, 1] - f[:, 0] - (g[1] - g[0]) / (g.mean() + 1e-37) * f.mean(axis=1))
    rate = 2 * xp.clip(lead.max() / (0.2 * seed), 0, xp.maximum(species.visited.growth, 0))
    variance = species.space.strength * (g.mean() / seed) ** 2 / (rate + 1 / species.duration)
    is_bounded = bool(finite_ends(species.bounds))
    return is_bounded * (rate * dt) ** 2 / 24 * xp.minimum(variance, 1)
