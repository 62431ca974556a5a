"""Correlation functions of the distance r."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import ScalarLike
from scipy import special

from .._core import checks
from .._core.tracing import Numeric, detached, enable_x64, is_traced, known, namespace, surely
from .._expression.user_functions import as_pytree
from .._formulas.formula import Formula

_HALF_INTEGERS = {0.5: (1,), 1.5: (1, 1), 2.5: (1, 1, 1 / 3)}


class Matern(eqx.Module):
    """c(r) = 2^(1-ν) s^ν K_ν(s) / Γ(ν), with s = √(2ν) r / length and ν = smoothness.

    A smoothness of 0.5 gives exp(-r / length), and `math.inf` gives exp(-r² / (2 length²)).
    """

    length: Numeric
    smoothness: Numeric  # a stand-in if that is infinite, which has no derivative
    is_gaussian: bool = eqx.field(static=True, repr=False)
    # Roughly the numbers that it was built with, which size the computation if they are traced.
    nominal: tuple[float | None, float] = eqx.field(static=True, repr=False)

    def __init__(self, length: ScalarLike, smoothness: ScalarLike = 1.5) -> None:
        self.length = checks.number("the correlation length", length, minimum=0, strict=True)
        self.is_gaussian = surely(np.equal(known(smoothness, 0), math.inf))
        self.smoothness = (
            math.inf
            if self.is_gaussian
            else checks.number("smoothness", smoothness, minimum=0, strict=True)
        )
        rounded = None if known(length) is None else 2.0 ** math.ceil(math.log2(self.length))
        self.nominal = rounded, float(known(self.smoothness, 2.5))

    def __call__(self, r: Numeric) -> Numeric:
        xp, nu = namespace(self, r), self.smoothness
        if self.is_gaussian:
            return xp.exp(-((r / self.length) ** 2) / 2)
        s = (2 * nu) ** 0.5 * r / self.length
        if float(known(nu, 0)) in _HALF_INTEGERS:
            return sum(c * s**k for k, c in enumerate(_HALF_INTEGERS[float(nu)])) * xp.exp(-s)
        if xp is np and nu < 20:
            with np.errstate(all="ignore"):
                value = 2 * (s / 2) ** nu * special.kv(nu, s) / special.gamma(nu)
            return np.where(np.isfinite(value), value, s < 1)
        return _mixture(s, nu)


def _mixture(s: Numeric, nu: Numeric) -> Numeric:
    """The mean of exp(-s² / 4G) over G ~ Gamma(ν), by the trapezoid rule in log G."""
    xp, fixed = namespace(s, nu), detached(nu)
    low, high = (
        -(9 / fixed**0.5 + xp.minimum(30 / fixed, 45)),
        xp.log1p(9 / fixed**0.5 + 36 / fixed),
    )
    step = (high - low) / 255
    logs = xp.log(fixed) + low + step * xp.arange(256, dtype=s.dtype)
    log_gamma = special.gammaln(nu) if xp is np else gammaln(nu)
    weights = xp.exp(nu * logs - xp.exp(logs) - log_gamma) * step
    # What a small ν has below the first point matters only at r = 0.
    weights = weights / xp.where(fixed > 1, weights.sum(), 1)

    def add(total: Numeric, term: tuple[Numeric, Numeric]) -> tuple[Numeric, None]:
        return total + term[0] * xp.exp(-(s**2) * xp.exp(-term[1]) / 4), None

    if xp is np:
        total = sum(add(0, term)[0] for term in zip(weights, logs, strict=True))
    else:
        total = jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(s * nu), (weights, logs))[0]
    return xp.where(s == 0, 1, total)


Correlation = Matern | Formula | Callable[[Numeric], Numeric]


def checked_correlation(correlation: Any, params: Collection[str]) -> Correlation | None:
    if isinstance(correlation, str):
        return Formula("correlation", correlation, "r", params)
    if correlation is not None and not callable(correlation):
        raise ValueError(
            "correlation must be None, a Matern, or a formula or function in r, "
            f"got {correlation!r:.80}."
        )
    return correlation and as_pytree(correlation, np.zeros(3))


def kernel_of(correlation: Correlation, params: Mapping[str, Any]) -> Callable[[Numeric], Numeric]:
    """c for arrays of distances: in float64 on the host, unless something in it is traced."""
    if isinstance(correlation, Matern):
        return correlation
    function: Any = correlation
    if isinstance(correlation, Formula):
        used = {name: params[name] for name in correlation.used - {"r"}}
        if any(not isinstance(v, np.ndarray | jax.Array) or v.ndim for v in used.values()):
            raise ValueError("the params in a correlation must be single numbers.")
        # JAX remembers the precision in which it last saw a NumPy array.
        used = {name: v if is_traced(v) else float(v) for name, v in used.items()}
        function = jax.tree_util.Partial(correlation, names=used)

    def evaluate(r: Numeric) -> Numeric:
        return jnp.broadcast_to(jnp.asarray(function(r), r.dtype), r.shape)

    def on_host(r: np.ndarray) -> np.ndarray:
        with jax.core.eval_context(), enable_x64(True):
            return np.asarray(evaluate(jnp.asarray(r)))

    def on_numpy(r: np.ndarray) -> np.ndarray:
        return np.broadcast_to(checks.real_array("correlation", function(r)), r.shape)

    try:
        is_open = is_traced(jax.make_jaxpr(evaluate)(jnp.zeros(2)).consts)
    except jax.errors.JAXTypeError:
        return on_numpy
    return (lambda r: evaluate(jnp.asarray(r, float))) if is_open else on_host
