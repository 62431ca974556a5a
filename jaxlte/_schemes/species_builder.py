"""The parts of a step for several species."""

from collections.abc import Callable
from typing import Any

from .._analysis.posed import PosedProblem
from .._core import checks
from .._core.mode import Mode
from .._core.tracing import Numeric, numpy_rules, surely
from .._domains.coupled_domain import CoupledDomain
from .._domains.domain import Domain
from .._expression.timed import Timed
from .._models.species import naming
from .._problems.boundaries import Face
from .._problems.problem import correlations_of
from .._random.tally import BAD_SETUP, fault
from .._reaction.choice import Kind
from .._reaction.several import JointEquation, JointEuler, JointReaction
from .._reaction.wall_flow import reacted_walls
from .._transport.by_species import BySpecies, Still
from .._transport.generator import Generator, Walls
from .._transport.heat import build_heat
from .._transport.stencil import Stencil
from .._transport.two_passes import TwoPasses
from .inspection import inspect_ranges
from .part_builder import PartBuilder, node_equation


class SpeciesBuilder(PartBuilder):
    """Its parts take fields with the species first. Each species is transported as one alone is."""

    domain: CoupledDomain
    equation: JointEquation  # type: ignore[assignment]

    @numpy_rules()
    def __init__(self, posed: PosedProblem, dt: Numeric, *, is_natural: bool, mode: Mode) -> None:
        domain, self.u0, span, analysis = posed
        assert isinstance(domain, CoupledDomain)
        self.domain, self.dt, self.is_natural = domain, dt, is_natural
        is_free, problem = domain.is_free, domain.problem
        somewhere = is_free.any(axis=0)
        made = {
            id(own): node_equation(domain, analysis, dt, mode, own, somewhere)
            for own in {id(x): x for x in (*correlations_of(problem), None)}.values()
        }
        self.amplitude = next(iter(made.values())).amplitude
        self.equation = JointEquation(
            analysis,
            [made[id(own)] for own in correlations_of(problem)],
            dt,
            None if surely(is_free) else is_free[..., None],
            len({tuple(face.kind for face in x.faces) for x in domain.kin}) == 1,
            mode,
        )
        for own in {id(x): x for x in domain.kin}.values():
            with naming(domain.model.species[domain.kin.index(own)]):
                inspect_ranges(own, made[id(None)], span)

    @property
    @numpy_rules()
    def faults(self) -> Numeric:
        values, domain = self.amplitude.values, self.domain
        is_valid = checks.is_within(self.u0, domain.limits).all() & (domain.natural_step > 0)
        is_valid &= ~self.equation.analysis.is_broken & (domain.diffusivity >= 0).all()
        return fault(BAD_SETUP, ~(is_valid & (isinstance(values, Timed) or (values >= 0).all())))

    def reaction(self, kind: Kind = None, *, half: bool = False) -> JointReaction:
        return self.equation.reaction(kind, 0.5 if half else 1)

    def euler(self) -> JointEuler:  # type: ignore[override]
        return self.equation.euler()

    def walls(self) -> BySpecies | Walls:  # type: ignore[override]
        parts = self._each(Walls)
        return BySpecies.of(parts) if any(part.values for part in parts) else parts[0]

    def generator(self) -> BySpecies:  # type: ignore[override]
        return BySpecies.of(self._each(Generator.of))

    def stencil(self) -> BySpecies:  # type: ignore[override]
        return self._moving(lambda own: Stencil(own, Generator.of(own), self.dt))

    @numpy_rules()
    def two_passes(self) -> BySpecies:  # type: ignore[override]
        domain, reacted = self.domain, {}
        for index, face in enumerate(domain.faces):
            # Only where all species are held is it known what the drift does on the wall.
            if all(own.faces[index].kind == "dirichlet" for own in domain.kin):
                values = [own.wall_value(own.faces[index]) for own in domain.kin]
                reacted[face.name] = reacted_walls(self.equation, values, face.axis, face.end)

        def part(own: Domain, row: int) -> TwoPasses:
            def wall(face: Face) -> Numeric | Timed:
                return reacted[face.name][row] if face.name in reacted else own.wall_value(face)

            return TwoPasses(own, Generator.of(own), self.dt, wall)

        if not reacted:
            return self._moving(lambda own: part(own, 0))
        return BySpecies.of(
            [Still(Walls(x)) if _is_still(x) else part(x, k) for k, x in enumerate(domain.kin)]
        )

    def _heat(self, share: float, implicit: bool) -> BySpecies:  # type: ignore[override]
        def part(own: Domain) -> Any:
            # A slow species needs a narrower band than the fastest.
            is_natural = self.is_natural and not surely(self.dt < own.natural_step / 2)
            options = {"implicit": implicit, "platform": self.equation.mode.platform}
            return build_heat(own, self.dt, share, is_natural=is_natural, **options)  # type: ignore[arg-type]

        return self._moving(part)

    def _moving(self, build: Callable[[Domain], Any]) -> BySpecies:
        return BySpecies.of(self._each(lambda x: Still(Walls(x)) if _is_still(x) else build(x)))

    @numpy_rules()
    def _each(self, build: Callable[[Domain], Any]) -> list[Any]:
        parts = {key: build(own) for key, own in {id(x): x for x in self.domain.kin}.items()}
        return [parts[id(own)] for own in self.domain.kin]


def _is_still(domain: Domain) -> bool:
    """A wall may exchange with its own node even if nothing moves between nodes."""
    is_fed = any(face.kind == "robin" or face.inflow is not None for face in domain.faces)
    return all(surely(hop == 0) for hop in domain.space.hops) and not is_fed


def builder_of(posed: PosedProblem, dt: Numeric, *, is_natural: bool, mode: Mode) -> PartBuilder:
    kind = SpeciesBuilder if isinstance(posed.domain, CoupledDomain) else PartBuilder
    return kind(posed, dt, is_natural=is_natural, mode=mode)
