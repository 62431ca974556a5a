"""Which reaction a model gets."""

import warnings
from typing import Literal

from .._core.bounds import is_finite
from .._core.tracing import known, numpy_rules, to_working
from .._expression.timed import depends_on_time
from .._models.noise_kinds import NoiseKind
from .._noise.additive import Additive
from .._noise.correlated import Correlated
from .._noise.law import NoiseLaw
from .._noise.linear import Linear
from .._noise.node_equation import NodeEquation
from .._noise.quadratic import Quadratic
from .._noise.square_root import SquareRoot
from .._noise.tabulated import Tabulated
from .._noise.wright_fisher import WrightFisher
from .._sampler.lamperti import roughness
from .exact import ExactReaction, build_exact
from .flow import AffineFlow
from .flow_choice import build_flow
from .joint import TAKE_VARYING_DRIFT, with_affine_drift
from .reaction import Reaction
from .split import SplitReaction

Kind = Literal["exact", "split"] | None

LAWS: dict[NoiseKind, type[NoiseLaw]] = {
    NoiseKind.ADDITIVE: Additive,
    NoiseKind.LINEAR: Linear,
    NoiseKind.SQUARE_ROOT: SquareRoot,
    NoiseKind.WRIGHT_FISHER: WrightFisher,
    NoiseKind.QUADRATIC: Quadratic,
    NoiseKind.TABULATED: Tabulated,
}


def checked_kind(kind: Kind) -> Kind:
    if kind is not None and not (isinstance(kind, str) and kind in ("exact", "split")):
        raise ValueError(f"reaction must be 'exact', 'split' or None, got {kind!r}.")
    return kind


@numpy_rules()
def build_reaction(
    equation: NodeEquation, kind: Kind, share: float = 1, remedy: str = "Use reaction='split'"
) -> Reaction:
    """The reaction over `share` of the step. Its form does not depend on `share`."""
    exact = "" if kind == "split" else _exact(equation, share, is_demanded=kind == "exact")
    if not isinstance(exact, str):
        if kind is None and share == 1:
            _warn_if_slow(exact)
        return to_working(exact)
    if kind == "exact":
        raise ValueError(f"this model has no exact reaction: {exact}. {remedy}.")
    return to_working(_split(equation, share))


def _split(equation: NodeEquation, share: float, is_driftless: bool = False) -> SplitReaction:
    law = LAWS[equation.analysis.noise_kind] if equation.is_white else Correlated
    noise = law.build(equation, share)
    return SplitReaction(build_flow(equation, share / 2), noise, is_driftless)


def _exact(equation: NodeEquation, share: float, is_demanded: bool) -> Reaction | str:
    """The exact reaction, or the reason why there is none."""
    analysis, law = equation.analysis, LAWS[equation.analysis.noise_kind]
    if not equation.is_white:
        return "its noise is correlated"
    if depends_on_time(analysis.drift, equation.noise):
        return "its coefficients depend on the time"
    if analysis.varies and law not in TAKE_VARYING_DRIFT:
        return "its drift varies in space"
    if law.fits_rejection and is_finite(analysis.bounds):
        if not equation.amplitude.is_plain:
            return "its noise varies in space"
        # Whoever asks for it vouches for traced numbers, which are then checked in the run.
        if analysis.is_known or not is_demanded:
            obstacle = analysis.obstacle or (roughness(analysis) if analysis.form is None else "")
            if obstacle:
                return obstacle
        return build_exact(equation, share)
    flow = build_flow(equation, share)
    if not isinstance(flow, AffineFlow):
        return f"with {analysis.noise_kind} noise on these bounds, that needs an affine drift"
    if analysis.is_driftless:
        return _split(equation, share, is_driftless=True)
    return with_affine_drift(law.build(equation, share), flow, analysis)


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
