"""Diffusivities and velocities, as a problem takes them."""

from collections.abc import Collection, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np

from .._coefficients.varying import Given, Params, Varying, as_unshadowed, as_varying
from .._core.bounds import Bounds
from .._maps.grid import COORDINATES
from .._maps.gridded import Gridded
from .._maps.map_checks import check_not_a_tensor
from .._maps.orientation import is_labelled

Transport = Literal["density", "share"] | None


class ByAxis(eqx.Module):
    """A diffusivity for each axis, as in `ByAxis(1.0, 0.1)`. Each may be a formula or a map."""

    values: tuple[Any, ...]

    def __init__(self, *values: Given) -> None:
        self.values = values


def along_axes(value: Varying | ByAxis, ndim: int) -> tuple[Varying, ...]:
    return value.values if isinstance(value, ByAxis) else (value,) * ndim


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or (eqx.is_array(value) and value.ndim > 0)


def as_map(value: Any) -> Any:
    return Gridded(value) if is_array(value) else value


def checked_diffusivity(given: Any, ndim: int, params: Params, must_move: bool) -> Varying | ByAxis:
    axes = COORDINATES[:ndim]
    if isinstance(given, ByAxis):
        if len(given.values) != ndim:
            raise ValueError(
                f"ByAxis has {len(given.values)} diffusivities, but the domain has {ndim} axes; "
                "give one for each. A full tensor is not supported."
            )
        if ndim > 1 and any(is_array(x) and np.ndim(x) == 1 for x in given.values):
            raise ValueError(
                "ByAxis takes one diffusivity for each axis; a tensor is not supported."
            )
        pairs = zip(axes, given.values, strict=True)
        return ByAxis(
            *(
                as_unshadowed(f"diffusivity in {k}", as_map(x), axes, params, minimum=0)
                for k, x in pairs
            )
        )
    if ndim > 1 and not is_labelled(given) and is_array(given):
        check_not_a_tensor(np.shape(given), ndim)
    return as_unshadowed("diffusivity", as_map(given), axes, params, minimum=0, strict=must_move)


def checked_velocity(given: Any, ndim: int, params: Collection[str]) -> ByAxis | None:
    """With a coefficient for each axis."""
    axes = COORDINATES[:ndim]
    if given is None:
        return None
    if isinstance(given, Mapping) and given.keys() <= set(axes):
        parts = [given.get(axis, 0.0) for axis in axes]
    elif isinstance(given, ByAxis):
        parts = list(given.values)
    elif isinstance(given, tuple) or (is_array(given) and (ndim > 1 or len(given) == 1)):
        parts = list(given)
    else:
        parts = [given]
    if len(parts) != ndim:
        example = "a number, a formula or a map" if ndim == 1 else f"as in {(1.0, 0.0, 0.0)[:ndim]}"
        raise ValueError(
            f"velocity has {len(parts)} components, but the domain has {ndim} axes; give one for "
            f"each, {example}."
        )
    return ByAxis(
        *(
            as_varying(velocity_name(k, ndim), as_map(part), (*axes, "t"), params)
            for k, part in enumerate(parts)
        )
    )


def velocity_name(index: int, ndim: int) -> str:
    return "velocity" if ndim == 1 else f"velocity in {COORDINATES[index]}"


def checked_transport(transport: Any) -> Transport:
    if transport is not None and str(transport) not in ("density", "share"):
        raise ValueError(f"transport must be 'density', 'share' or None, got {transport!r}.")
    return transport


def is_density(transport: Transport, bounds: Bounds) -> bool:
    return bounds == (0, np.inf) if transport is None else transport == "density"


def keeps_any_density(bounds: Bounds) -> bool:
    """Whether they hold when a field is thinned out or piled up."""
    return bounds[0] in (0, -np.inf) and bounds[1] in (0, np.inf)


def refuse_density(bounds: Bounds, where: str) -> None:
    raise ValueError(
        f"with transport='density' the field piles up or thins out {where}, so it cannot keep the "
        f"bounds ({bounds[0]:g}, {bounds[1]:g}). Use transport='share' if u is a share or a "
        "concentration, or else the bounds (0, inf)."
    )


def inflow_range(bounds: Bounds) -> Bounds:
    """What may enter through a wall, without pushing the field through a bound."""
    return 0 if np.isfinite(bounds[0]) else -np.inf, 0 if np.isfinite(bounds[1]) else np.inf


INFLOW_RULE = (
    "it would push the field through a bound. Use Robin(rate, value) or Dirichlet(value), which "
    "keep the bounds"
)
