"""The built-in schemes by name."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .euler import EulerMaruyama, ExponentialEuler, SemiImplicitEuler
from .matched import Matched
from .scheme import BatchedScheme, Scheme
from .splitting import LTE, Splitting, Strang

SCHEMES: dict[str, Scheme] = {
    "lte": LTE(),
    "strang": Strang(),
    "matched": Matched(),
    "matched2": Matched(passes=2),
    "em": EulerMaruyama(),
    "sem": SemiImplicitEuler(),
    "exp": ExponentialEuler(),
}


def resolve_scheme(scheme: str | Scheme) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    name, _, reaction = scheme.partition("-") if isinstance(scheme, str) else ("", "", "")
    if name in SCHEMES and reaction in ("", "exact", "split"):
        return with_reaction(SCHEMES[name], reaction or None)
    raise ValueError(
        f"unknown scheme {scheme!r}; use one of {', '.join(SCHEMES)}, or a jaxlte.Scheme object."
    )


def without_reaction(scheme: BatchedScheme) -> BatchedScheme:
    """Once its parts are built, our own scheme is one program however its reaction was chosen."""
    is_ours = type(scheme) in (LTE, Strang, Matched)
    return dataclasses.replace(scheme, reaction=None) if is_ours else scheme  # type: ignore[call-arg]


def with_reaction(scheme: Scheme, reaction: Any) -> Scheme:
    if reaction is None:
        return scheme
    if type(scheme) not in (LTE, Strang, Matched):
        raise ValueError(f"the scheme {scheme_name(scheme)} has no choice of reaction; drop it.")
    return dataclasses.replace(scheme, reaction=reaction)  # type: ignore[call-arg]


def full_name(scheme: str | Scheme) -> str:
    """The name, with the reaction if that is not the scheme's default."""
    name, reaction = scheme_name(scheme), getattr(resolve_scheme(scheme), "reaction", None)
    default = SCHEMES.get(name)
    is_changed = isinstance(default, Splitting) and reaction not in (None, default.reaction)
    return f"{name}-{reaction}" if is_changed else name


def scheme_name(scheme: str | Scheme) -> str:
    def form(scheme: Scheme) -> tuple[type, Any]:
        return type(scheme), getattr(scheme, "passes", None)

    resolved = resolve_scheme(scheme)
    return next(
        (name for name, x in SCHEMES.items() if form(x) == form(resolved)), type(resolved).__name__
    )


def named_schemes(schemes: str | Scheme | Sequence[str | Scheme]) -> dict[str, Scheme]:
    listed = [schemes] if isinstance(schemes, str | Scheme) else list(schemes)
    named = {full_name(scheme): resolve_scheme(scheme) for scheme in listed}
    if not listed or len(named) < len(listed):
        raise ValueError(f"schemes must list one or more different schemes, got {schemes!r}.")
    return named
