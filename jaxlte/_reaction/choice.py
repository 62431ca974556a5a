"""Which reaction a model gets."""

import warnings
from typing import Literal

from .._core.timed import depends_on_time
from .._core.tracing import is_traced, numpy_rules, to_working
from .._equation.bounds import is_finite
from .._equation.custom import CustomModel, checked
from .._equation.models import Model
from .._equation.noise_laws import NoiseKind
from .exact import ExactReaction, build_exact
from .flow import AffineFlow, build_flow
from .lamperti import NotSmoothError, tabulate
from .laws.additive import Additive
from .laws.base import NoiseLaw
from .laws.correlated import Correlated
from .laws.linear import Linear
from .laws.quadratic import Quadratic
from .laws.square_root import SquareRoot
from .laws.tabulated import Tabulated
from .laws.wright_fisher import WrightFisher
from .reaction import Reaction
from .setting import Setting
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
    setting: Setting, kind: Kind, share: float = 1, remedy: str = "Use reaction='split'"
) -> Reaction:
    """The reaction over `share` of the step. Its form does not depend on `share`."""
    exact = "" if kind == "split" else _exact(setting, share, is_demanded=kind == "exact")
    if not isinstance(exact, str):
        if kind is None and share == 1:
            _warn_if_slow(exact)
        return to_working(exact)
    if kind == "exact":
        raise ValueError(f"this model has no exact reaction: {exact}. {remedy}.")
    return to_working(_split(setting, share))


def _split(setting: Setting, share: float, is_driftless: bool = False) -> SplitReaction:
    law = LAWS[setting.noise_kind] if setting.is_white else Correlated
    noise = law.build(setting, share)
    return SplitReaction(build_flow(setting, share / 2), noise, is_driftless)


def _exact(setting: Setting, share: float, is_demanded: bool) -> Reaction | str:
    """The exact reaction, or the reason why there is none."""
    model, law = setting.model, LAWS[setting.noise_kind]
    if not setting.is_white:
        return "its noise is correlated"
    if depends_on_time(setting.local, setting.noise):
        return "its coefficients depend on the time"
    if model._varies and not law.takes_varying_drift:
        return "its drift varies in space"
    if law.fits_rejection and is_finite(model.bounds):
        if not setting.amplitude.is_plain:
            return "its noise varies in space"
        # Whoever asks for it vouches for traced numbers, which are then checked in the run.
        is_vouched = is_demanded and not model._is_concrete()
        return ("" if is_vouched else _obstacle(model)) or build_exact(setting, share)
    assert isinstance(model, CustomModel)
    flow = build_flow(setting, share)
    if not isinstance(flow, AffineFlow):
        return f"with {setting.noise_kind} noise on these bounds, that needs an affine drift"
    if not model._varies and model._drift_vanishes(0, 0.5):
        return _split(setting, share, is_driftless=True)
    return law.build(setting, share).with_affine_drift(flow, setting)


def _obstacle(model: Model) -> str:
    """Why the paper's sampler cannot take this model, if so."""
    if not isinstance(model, CustomModel):
        return ""
    stand_ins = model._stand_ins()
    try:
        obstacles = [checked(stand_in).obstacle for stand_in in stand_ins]
    except ValueError:
        # Traced numbers that are tied to the bounds cannot be stood in for.
        return ""
    try:
        if stand_ins and not any(obstacles) and model._quadratic_form() is None:
            tabulate(stand_ins[0])
    except NotSmoothError as error:
        return str(error).rstrip(".")
    return next(filter(None, obstacles), "")


def _warn_if_slow(reaction: Reaction) -> None:
    if not isinstance(reaction, ExactReaction) or is_traced(reaction.law):
        return
    count, tau = reaction.law.substep.count, reaction.law.substep.tau
    # Substeps far shorter than the noise itself needs are forced by the drift.
    if ((count > 1) & (tau < 0.01)).any():
        warnings.warn(
            "at this weak noise the exact reaction cuts each step into substeps, and will be very "
            "slow. Use scheme='matched' or reaction='split', whose cost is flat; or ask for "
            "reaction='exact' to keep it without this warning.",
            stacklevel=1,
        )
