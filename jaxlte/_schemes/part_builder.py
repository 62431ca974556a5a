"""A problem in its space with a fixed step, from which a scheme builds its parts."""

import math
from typing import Any

import numpy as np

from .._analysis.posed import PosedProblem
from .._coefficients.varying import is_number
from .._core import checks
from .._core.mode import Mode
from .._core.tracing import Numeric, known, namespace, numpy_rules
from .._domains.domain import Domain
from .._expression.timed import Timed
from .._noise.amplitude import Amplitude
from .._noise.node_equation import NodeEquation
from .._problems.boundaries import Face
from .._problems.correlation import Correlation
from .._random.covariance import covariances
from .._random.embedding import build_field
from .._random.gaussian import White
from .._random.tally import BAD_SETUP, fault
from .._reaction.choice import Kind, build_reaction
from .._reaction.euler_step import EulerStep
from .._reaction.reaction import Reaction
from .._reaction.wall_flow import reacted_wall
from .._sampler.unit_sde import FIXED
from .._transport.generator import Generator, Walls
from .._transport.heat import Heat, build_heat
from .._transport.stencil import Stencil
from .._transport.two_passes import TwoPasses
from .inspection import inspect_span

# Nodes with few different sizes share their tables.
_MOST_LEVELS = 4


class PartBuilder:
    """Builds, on demand, the parts of a step that a scheme asks for.

    A part is a pytree that is called on fields with paths last. A `System` has the same methods,
    but holds every part ready made.
    """

    @numpy_rules()
    def __init__(
        self,
        posed: PosedProblem,
        dt: Numeric,
        *,
        is_natural: bool,
        mode: Mode,
    ) -> None:
        """`is_natural` says that `dt` is at most dx² / diffusivity, even if it is traced."""
        domain, self.u0, span, analysis = posed
        self.domain, self.dt, self.is_natural = domain, dt, is_natural
        correlation = domain.problem.correlation
        self.equation = node_equation(domain, analysis, dt, mode, correlation, domain.is_free)
        self.amplitude = self.equation.amplitude
        inspect_span(domain, self.equation, span)

    @property
    def faults(self) -> Numeric:
        """Of traced arguments, which could not be refused."""
        values, domain = self.amplitude.values, self.domain
        is_valid = checks.is_within(self.u0, domain.bounds).all() & (domain.natural_step > 0)
        is_valid &= (domain.diffusivity >= 0).all()
        return fault(BAD_SETUP, ~(is_valid & (isinstance(values, Timed) or (values >= 0).all())))

    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        """`(keys, u) -> (u, tally)`: du = f dt + noise g dW over `dt`, or half of it."""
        return build_reaction(self.equation, kind, 0.5 if half else 1)

    def heat(self, *, half: bool = False) -> Heat:
        """`u -> u`: the exact heat step over `dt`, or half of it."""
        return self._heat(0.5 if half else 1, implicit=False)

    def implicit_heat(self) -> Heat:
        """`u -> v`, where v - dt div(D grad v) = u."""
        return self._heat(1, implicit=True)

    def generator(self) -> Generator:
        """`u -> div(D grad u)`."""
        return Generator.of(self.domain)

    def stencil(self) -> Stencil:
        """`u -> u`: an explicit Euler step of the heat equation along each axis in turn."""
        return Stencil(self.domain, self.generator(), self.dt)

    def two_passes(self) -> TwoPasses:
        """`u -> u`: the heat step of `Matched(passes=2)`."""

        def reacted(face: Face) -> Numeric | Timed:
            return reacted_wall(self.equation, self.domain.wall_value(face), face.axis, face.end)

        with numpy_rules():
            return TwoPasses(self.domain, self.generator(), self.dt, reacted)

    def walls(self) -> Walls:
        """`u -> u`, with Dirichlet values that move put on their nodes."""
        return Walls(self.domain)

    def euler(self) -> EulerStep:
        """`(keys, u) -> u + f dt + noise g ΔW`."""
        return EulerStep(self.equation)

    def _heat(self, share: float, implicit: bool) -> Heat:
        platform = self.equation.mode.platform
        return build_heat(
            self.domain,
            self.dt,
            share,
            implicit=implicit,
            is_natural=self.is_natural,
            platform=platform,
        )


def node_equation(
    domain: Domain,
    analysis: Any,
    dt: Numeric,
    mode: Mode,
    correlation: Correlation | None,
    is_free: Numeric,
) -> NodeEquation:
    problem, counts = domain.problem, domain.space.counts

    def at_nodes(noise: Numeric) -> Numeric:
        return (noise if noise.size == 1 else domain.space.masked(noise, 0))[..., None]

    noise = domain.sites.in_time("noise", problem.model.noise, at_nodes)
    return NodeEquation(
        analysis,
        _amplitude(domain, correlation is None, is_free),
        dt,
        (float(known(dt, max(counts) ** -2)), 1 / math.prod(counts)),
        mode,
        White() if correlation is None else build_field(*covariances(domain, correlation)),
        is_stratonovich=problem.calculus == "stratonovich",
        noise=noise,
    )


def _amplitude(domain: Domain, is_white: bool, is_free: Numeric) -> Amplitude:
    space, model = domain.space, domain.problem.model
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
