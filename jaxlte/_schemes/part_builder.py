"""A problem in its space with a fixed step, from which a scheme builds its parts."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._analysis.posed import PosedProblem
from .._coefficients.varying import is_number
from .._core import checks
from .._core.mode import Mode
from .._core.tracing import Numeric, known, namespace, numpy_rules, surely
from .._domains.domain import Domain
from .._domains.species_domain import SpeciesDomain
from .._expression.timed import Timed
from .._noise.amplitude import Amplitude
from .._noise.node_sde import NodeSDE
from .._problems.boundaries import Face
from .._problems.correlation import Correlation
from .._problems.problem import correlations_of
from .._random.covariance import covariances
from .._random.embedding import build_field
from .._random.gaussian import White
from .._random.tally import BAD_SETUP, fault
from .._reaction.choice import Kind, build_reaction
from .._reaction.euler_step import EulerStep
from .._reaction.node_equation import NodeEquation
from .._reaction.reaction import Reaction
from .._reaction.wall_flow import reacted_walls
from .._sampler.unit_sde import FIXED
from .._transport.by_species import BySpecies, Still
from .._transport.generator import Generator, Walls
from .._transport.heat import Heat, build_heat
from .._transport.stencil import Stencil
from .._transport.two_passes import TwoPasses
from .inspection import inspect_drift, inspect_ranges

# Nodes with few different sizes share their tables.
_MOST_LEVELS = 4


class PartBuilder:
    """The source of the parts of a step, each of which it builds when a scheme asks for it.

    A part is a pytree that is called on fields with paths last. A `System` has the same methods,
    but holds every part ready made.
    """

    @numpy_rules()
    def __init__(
        self, posed: PosedProblem, dt: Numeric, *, is_natural: bool, mode: Mode, fineness: float = 1
    ) -> None:
        """`is_natural` says that `dt` is at most dx² / diffusivity, even if it is traced."""
        domain, self.u0, span, analysis = posed
        self.posed, self.domain, self.dt, self.is_natural = posed, domain, dt, is_natural
        correlations = self._correlations()
        distinct = {id(x): x for x in correlations or [None]}
        nodes = {key: _node_sde(domain, dt, mode, x) for key, x in distinct.items()}
        first = next(iter(nodes.values()))
        self.amplitude, is_free = first.amplitude, domain.with_species_first(domain.is_free)
        self.equation = NodeEquation(
            analysis,
            [nodes[id(x)] for x in correlations],
            dt,
            mode,
            None if surely(is_free) else is_free[..., None],
            len(set(domain.for_each(lambda x: tuple(face.kind for face in x.faces)))) == 1,
            fineness,
        )
        self._inspect(first, span)

    def _correlations(self) -> tuple[Correlation | None, ...]:
        return correlations_of(self.domain.problem)

    def _inspect(self, node: NodeSDE, span: tuple[float, float]) -> None:
        self.domain.for_each(lambda species: inspect_ranges(species, node, span))
        if self.equation.scalar is not None:
            inspect_drift(self.domain.species[0], self.equation.scalar, span)

    @property
    @numpy_rules()
    def faults(self) -> Numeric:
        """Of traced arguments, which could not be refused."""
        values, domain = self.amplitude.values, self.domain
        is_valid = checks.is_within(self.u0, domain.limits).all() & (domain.natural_step > 0)
        for is_fair in domain.for_each(lambda species: (species.space.diffusivity >= 0).all()):
            is_valid &= is_fair
        is_valid &= ~self.equation.analysis.is_broken
        return fault(BAD_SETUP, ~(is_valid & (isinstance(values, Timed) or (values >= 0).all())))

    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        """`(keys, u) -> (u, tally)`: du = f dt + noise g dW over `dt`, or half of it."""
        return build_reaction(self.equation, kind, 0.5 if half else 1)

    def euler(self) -> EulerStep:
        """`(keys, u) -> u + f dt + noise g ΔW`."""
        return self.equation.euler()

    def heat(self, *, half: bool = False) -> Heat:
        """`u -> u`: the exact heat step over `dt`, or half of it."""
        return self._heat(0.5 if half else 1, implicit=False)

    def implicit_heat(self) -> Heat:
        """`u -> v`, where v - dt div(D grad v) = u."""
        return self._heat(1, implicit=True)

    @numpy_rules()
    def generator(self) -> Generator:
        """`u -> div(D grad u)`."""
        return self._joined(self.domain.for_each(Generator.of))

    def stencil(self) -> Stencil:
        """`u -> u`: an explicit Euler step of the heat equation along each axis in turn."""
        return self._moving(lambda species: Stencil(species, Generator.of(species), self.dt))

    @numpy_rules()
    def two_passes(self) -> TwoPasses:
        """`u -> u`: the heat step of `Matched(passes=2)`."""
        each, reacted = self.domain.species, {}
        for faces in zip(*(species.faces for species in each), strict=True):
            # Only where all species are held is it known what the drift does on the wall.
            if all(face.kind == "dirichlet" for face in faces):
                values = list(map(SpeciesDomain.wall_value, each, faces))
                face = faces[0]
                reacted[face.name] = reacted_walls(self.equation, values, face.axis, face.end)

        def part(species: SpeciesDomain, row: int = 0) -> Any:
            def wall(face: Face) -> Numeric | Timed:
                return reacted[face.name][row] if face.name in reacted else species.wall_value(face)

            return self._still(species) or TwoPasses(species, Generator.of(species), self.dt, wall)

        return self._joined(
            list(map(part, each, range(len(each)))) if reacted else self.domain.for_each(part)
        )

    @numpy_rules()
    def walls(self) -> Walls:
        """`u -> u`, with Dirichlet values that move put on their nodes."""
        parts = self.domain.for_each(Walls)
        return self._joined(parts) if any(part.values for part in parts) else parts[0]

    def _heat(self, share: float, implicit: bool) -> Heat:
        fastest, platform = self.domain.natural_step, self.equation.mode.platform

        def part(species: SpeciesDomain) -> Heat:
            # A slow species needs a narrower band than the fastest.
            is_natural = self.is_natural and not surely(species.space.natural_step > 2 * fastest)
            return build_heat(
                species, self.dt, share, implicit=implicit, is_natural=is_natural, platform=platform
            )

        return self._moving(part)

    @numpy_rules()
    def _moving(self, build: Callable[[SpeciesDomain], Any]) -> Any:
        return self._joined(self.domain.for_each(lambda x: self._still(x) or build(x)))

    def _still(self, species: SpeciesDomain) -> Still | None:
        """A wall may exchange with its own node even if nothing moves between nodes."""
        is_fed = any(face.kind == "robin" or face.inflow is not None for face in species.faces)
        is_still = all(surely(hop == 0) for hop in species.space.hops) and not is_fed
        return Still(Walls(species)) if is_still and self.domain.species_names else None

    def _joined(self, parts: list[Any]) -> Any:
        """One part for a whole field, from one for each species."""
        return BySpecies.of(parts) if self.domain.species_names else parts[0]


def _node_sde(domain: Domain, dt: Numeric, mode: Mode, correlation: Correlation | None) -> NodeSDE:
    problem, counts = domain.problem, domain.space.counts

    def at_nodes(noise: Numeric) -> Numeric:
        return (noise if noise.size == 1 else domain.space.masked(noise, 0))[..., None]

    return NodeSDE(
        _amplitude(domain, correlation is None),
        dt,
        (float(known(dt, max(counts) ** -2)), 1 / math.prod(counts)),
        mode,
        White() if correlation is None else build_field(*covariances(domain, correlation)),
        is_stratonovich=problem.calculus == "stratonovich",
        noise=domain.sites.in_time("noise", problem.model.noise, at_nodes),
    )


def _amplitude(domain: Domain, is_white: bool) -> Amplitude:
    space, model, is_free = domain.space, domain.problem.model, domain.is_free_for_any
    if is_number(model.noise):
        checks.number("noise", model.noise, minimum=0)
    # White noise enters a node as noise / sqrt(cell).
    volume, cells = (space.unit, space.sizes) if is_white else (1.0, np.ones(space.shape))
    is_per_node = domain.sites.evaluate("noise", model.noise).size > 1
    is_per_node |= known(cells) is None or len(np.unique(cells)) > _MOST_LEVELS
    if is_per_node:
        levels = np.arange(space.size).reshape(space.shape)
    else:
        shares = np.unique(cells[~space.is_held])
        cells, levels = shares, np.searchsorted(shares, cells)

    def finish(noise: Numeric) -> Numeric:
        noise = domain.space.masked(noise, 0) if is_per_node else noise.reshape(())
        return (noise / (volume * cells) ** 0.5).reshape(-1)

    values = domain.sites.in_time("noise", model.noise, finish)
    levels = namespace(is_free).where(is_free, levels, FIXED)
    return Amplitude(values, levels[..., None], is_per_node)
