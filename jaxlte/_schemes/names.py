"""The built-in schemes by name."""

from collections.abc import Sequence

from .euler import EulerMaruyama, ExponentialEuler, SemiImplicitEuler
from .scheme import Scheme
from .splitting import LTE, Strang

SCHEMES: dict[str, Scheme] = {
    "lte": LTE(),
    "strang": Strang(),
    "em": EulerMaruyama(),
    "sem": SemiImplicitEuler(),
    "exp": ExponentialEuler(),
}


def resolve_scheme(scheme: str | Scheme) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, str) and scheme in SCHEMES:
        return SCHEMES[scheme]
    raise ValueError(
        f"unknown scheme {scheme!r}; use one of {', '.join(SCHEMES)}, or a jaxlte.Scheme object."
    )


def scheme_name(scheme: str | Scheme) -> str:
    kind = type(resolve_scheme(scheme))
    return next((name for name, known in SCHEMES.items() if type(known) is kind), kind.__name__)


def named_schemes(schemes: str | Scheme | Sequence[str | Scheme]) -> dict[str, Scheme]:
    listed = [schemes] if isinstance(schemes, str | Scheme) else list(schemes)
    named = {scheme_name(scheme): resolve_scheme(scheme) for scheme in listed}
    if not listed or len(named) < len(listed):
        raise ValueError(f"schemes must list one or more different schemes, got {schemes!r}.")
    return named
