"""Which reaction a model gets."""

import dataclasses
import warnings
from typing import Literal

import equinox as eqx

from .._core.blocks import Packing
from .._core.bounds import is_finite
from .._core.shapes import Fields, Keys
from .._core.tracing import known, numpy_rules, to_working
from .._expression.timed import depends_on_time
from .._noise.directed import DirectedNoise
from .._noise.sequence import total_tally
from .._random.tally import Tally
from .._sampler.lamperti import roughness
from .exact import ExactReaction, build_exact
from .flow_choice import build_flow
from .joint import TAKE_VARYING_DRIFT, with_affine_drift
from .node_equation import LAWS, NodeEquation
from .reaction import Reaction
from .scalar_flow import AffineFlow
from .split import SplitReaction

Kind = Literal["exact", "split"] | None


def checked_kind(kind: Kind) -> Kind:
    if kind is not None and not (isinstance(kind, str) and kind in ("exact", "split")):
        raise ValueError(f"reaction must be 'exact', 'split' or None, got {kind!r}.")
    return kind


@numpy_rules()
def build_reaction(
    equation: NodeEquation, kind: Kind, share: float = 1, remedy: str = "Use reaction='split'"
) -> Reaction:
    """The reaction over `share` of the step. Its form does not depend on `share`."""
    # A `Coupled` model is promised the split reaction's derivatives, unless it asks otherwise.
    if kind == "split" or (kind is None and equation.analysis.packing.has_species_axis):
        return to_working(_split(equation, share))
    exact = _exact(equation, share, is_demanded=kind == "exact")
    if not isinstance(exact, str):
        if kind is None and share == 1:
            _warn_if_slow(exact)
        return to_working(exact)
    if kind == "exact":
        raise ValueError(f"this model has no exact reaction: {exact}. {remedy}.")
    return to_working(_split(equation, share))


def _split(equation: NodeEquation, share: float, is_driftless: bool = False) -> SplitReaction:
    analysis, noises = equation.analysis, equation.exact_noises(share)
    if not equation.noises:
        equation = dataclasses.replace(equation, step=2 * equation.step)
    is_bounded = all(map(is_finite, analysis.box.bounds))
    return SplitReaction(
        equation.flow(share / 2), noises, analysis.packing, is_bounded, is_driftless
    )


def _exact(equation: NodeEquation, share: float, is_demanded: bool) -> Reaction | str:
    """The exact reaction, or the reason why there is none."""
    if (node := equation.scalar) is None:
        return "only an equation that a CustomModel can state has one, though each noise is exact"
    sde, law = node.sde, LAWS[node.sde.noise_kind]
    if not node.is_white:
        return "its noise is correlated"
    if depends_on_time(sde.drift, node.noise):
        return "its coefficients depend on the time"
    if sde.drift.local and law not in TAKE_VARYING_DRIFT:
        return "its drift varies in space"
    if law.fits_rejection and is_finite(sde.bounds):
        if not node.amplitude.is_plain:
            return "its noise varies in space"
        # Whoever asks for it vouches for traced numbers, which are then checked in the run.
        is_judged = sde.is_known or not is_demanded
        if is_judged and (obstacle := sde.obstacle or (not sde.form and roughness(sde))):
            return obstacle
        return build_exact(node, share)
    flow = build_flow(node, share)
    if not isinstance(flow, AffineFlow):
        return f"with {sde.noise_kind} noise on these bounds, that needs an affine drift"
    if sde.is_driftless:
        return _split(equation, share, is_driftless=True)
    return _on_field(with_affine_drift(law.build(node, share), flow, sde), equation)


class _OnField(Reaction):
    """A closed-form reaction, with the axis of species taken off and its noise watched."""

    reaction: Reaction
    noise: DirectedNoise
    packing: Packing = eqx.field(static=True)

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        blocks = self.packing.blocks(u)
        new, tally = self.reaction(keys, blocks[0][0])
        tally = total_tally([tally, self.noise.watched(keys, blocks)], keys)
        return self.packing.field([new[None]]), tally


def _on_field(exact: Reaction | str, equation: NodeEquation) -> Reaction | str:
    packing, (direction,) = equation.analysis.packing, equation.analysis.directions
    if isinstance(exact, str) or not (packing.has_species_axis or direction.is_doubtful):
        return exact
    return _OnField(exact, equation.exact_noises(1).noises[0], packing)


def _warn_if_slow(reaction: Reaction) -> None:
    if not isinstance(reaction, ExactReaction) or known(reaction.sde) is None:
        return
    count, tau = reaction.sde.substep.count, reaction.sde.substep.tau
    # Substeps far shorter than the noise itself needs are forced by the drift.
    if ((count > 1) & (tau < 0.01)).any():
        warnings.warn(
            "at this weak noise the exact reaction cuts each step into substeps, and will be very "
            "slow. Use scheme='matched' or reaction='split', whose cost is flat; or ask for "
            "reaction='exact' to keep it without this warning.",
            stacklevel=1,
        )
