"""The reaction of several species: half their joint flow, each noise, and the other half."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jax import lax

from .._analysis.directions import all_commute
from .._analysis.joint_analysis import JointAnalysis
from .._core.blocks import Blocks, each, joined, split
from .._core.bounds import is_finite
from .._core.branches import branch_pays, differentiated_as
from .._core.hints import stored
from .._core.rounding import NEAREST, Rounding, Turn
from .._core.shapes import Fields, Keys
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, numpy_rules, refuse_gradient, to_working
from .._noise.correlated import Correlated
from .._noise.directed import DirectedNoise, Mover, steady_mover
from .._noise.node_equation import NodeEquation
from .._noise.sequence import NoiseSequence
from .._noise.square_root import NO_ROOT_GRADIENT
from .._random.tally import Tally
from .choice import LAWS, Kind
from .reaction import Reaction
from .vector_drift import VectorDrift
from .vector_flow import VectorFlow


class JointReaction(Reaction):
    """The split reaction, for a vector of species and a sequence of noises."""

    half_flow: VectorFlow  # or the whole flow, if there is no noise
    noises: NoiseSequence
    is_apart: bool = eqx.field(static=True)

    @property
    def kind(self) -> str:
        return "split"

    @property
    def second_half(self) -> VectorFlow:
        """With roundings of its own, or a slow drift would move two ulps at a time."""
        return dataclasses.replace(self.half_flow, rounding=self.half_flow.rounding.again(-1))

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        flow, noises = self.half_flow, self.noises
        tests_twice = noises.noises and flow.tries_one_substep and not flow.is_always_calm
        tests_once = tests_twice and not branch_pays(noises.platform, u.size)
        u, tally = (_tested_at_the_end if tests_once else _tested_in_each_half)(self, keys, u)
        is_bounded = all(map(is_finite, flow.drift.bounds))
        return u, tally if is_bounded else tally.noting_blow_up(u)

    def around(
        self, u: Fields, noise: Callable[[Blocks], tuple[Blocks, Any]]
    ) -> tuple[Fields, Any]:
        """The step with `noise` between the two halves, and what else that gives."""
        blocks = self.half_flow(split(u, self.is_apart))
        # With no branch between them, the flow and the noise would be one long, slow kernel.
        blocks, extra = noise(each(stored, blocks) if self.half_flow.is_always_calm else blocks)
        return joined(self.second_half(blocks) if self.noises.noises else blocks), extra


def _tested_in_each_half(reaction: JointReaction, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
    return reaction.around(u, lambda blocks: reaction.noises(keys, blocks))


@functools.partial(differentiated_as, _tested_in_each_half)
def _tested_at_the_end(reaction: JointReaction, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
    """The same step with one branch: it is taken again if a half needed more than one substep."""
    is_first_enough, first = reaction.half_flow.one_substep(split(u, reaction.is_apart))
    blocks, tally = reaction.noises(keys, first())
    is_second_enough, second = reaction.second_half.one_substep(blocks)
    hoped = joined(second()), tally
    is_wrong = anywhere(~(is_first_enough & is_second_enough))
    return lax.cond(is_wrong, lambda: _tested_in_each_half(reaction, keys, u), lambda: hoped)


class JointEuler(eqx.Module):
    """u + f(u) dt + Σ G_j(u) ΔW_j."""

    drift: VectorDrift
    noises: NoiseSequence
    dt: Numeric
    is_apart: bool = eqx.field(static=True)
    rounding: Rounding = NEAREST

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        if any(kind and kind.reaches_bounds for x in self.noises.noises for kind in x.form.kinds):
            refuse_gradient((u, self), NO_ROOT_GRADIENT.format("square-root"))
        blocks = split(u, self.is_apart)
        changes = each(
            lambda f, x: f * self.dt + x, self.drift(blocks), self.noises.gaussian(keys, blocks)
        )
        return joined(each(lambda u, x: stored(self.rounding.add(u, x)), blocks, changes))


@dataclasses.dataclass(frozen=True, eq=False)
class JointEquation:
    """The equations of several species at every node, over one step, with no transport."""

    analysis: JointAnalysis
    # For each noise, the equation of a single species under it. Its analysis is filled in by law.
    noises: Sequence[NodeEquation]
    step: Numeric
    is_free: Numeric | None  # for each species and node; None if all are
    is_held_alike: bool  # so that the noises' amplitudes know which nodes are free
    mode: Any

    def drift(self, *, is_mean: bool) -> VectorDrift:
        """Itô's if `is_mean`, and else the one that goes with the noises' exact steps."""
        # Correlated noise is stepped as Stratonovich's, so Itô's needs a correction.
        weights = [
            0.5 * x.is_stratonovich - 0.5 * (not x.is_white and not is_mean) for x in self.noises
        ]
        noise = self.noises[0].noise if self.noises else None
        return VectorDrift.of(self.analysis, self.is_free, noise, weights)

    def flow(self, share: float, *, is_mean: bool = False) -> VectorFlow:
        return VectorFlow.of(self.analysis, self.drift(is_mean=is_mean), self.step, share)

    @numpy_rules()
    def reaction(self, kind: Kind, share: float = 1) -> JointReaction:
        if kind == "exact":
            raise ValueError(
                "several species have no exact reaction, though each noise is drawn exactly. Use "
                "reaction='split' or None."
            )
        flow = (
            self.flow(share / 2)
            if self.noises
            else dataclasses.replace(self, step=2 * self.step).flow(share / 2)
        )
        return to_working(JointReaction(flow, self.sequence(share), self.analysis.is_apart))

    @numpy_rules()
    def euler(self) -> JointEuler:
        parts = self.drift(is_mean=True), self.sequence(1), self.step
        return to_working(JointEuler(*parts, self.analysis.is_apart))

    def sequence(self, share: float) -> NoiseSequence:
        turn = None if all_commute(self.analysis.directions) else Turn()
        noises = tuple(self._noise(k, share) for k in range(len(self.noises)))
        return NoiseSequence(noises, turn, self.mode.platform)

    def _noise(self, index: int, share: float) -> DirectedNoise:
        analysis, equation = self.analysis, self.noises[index]
        direction, movers = analysis.directions[index], []
        for group in direction.groups:
            own = dataclasses.replace(equation, analysis=group.analysis)
            law = (LAWS[group.kind] if equation.is_white else Correlated).build(own, share)
            parts = range(len(group.rows)) if analysis.is_apart else [None]
            for k in parts:
                rows, unit = (
                    (group.rows, group.unit)
                    if k is None
                    else (group.rows[k : k + 1], group.unit[k : k + 1])
                )
                mover = Mover(law, rows, unit, None, group.g if direction.is_doubtful else None)
                is_steady = direction.at_reference is not None
                movers.append(
                    steady_mover(mover, direction, analysis.box.bounds) if is_steady else mover
                )
        return DirectedNoise(
            tuple(movers),
            direction.rates,
            direction.reference,
            direction.witness,
            direction.ratios,
            None if self.is_held_alike else self.is_free,
            equation.amplitude,
            (share * self.step) ** 0.5,
            equation.field,
            direction.form,
            analysis.box.bounds,
            direction.silent,
            is_steady=direction.at_reference is not None,
            reads_species=bool(direction.reads),
            is_singular=analysis.drift.faces.is_singular[index + 1],
        )
