"""The noiseless limit du = f(u) dt, solved in the logit to working precision."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.tracing import Numeric, namespace, varying_like, working_dtype
from .law import Law, Values


def flow_steps(law: Law, t: Numeric) -> Numeric:
    """Enough classical Runge–Kutta steps to push their error below rounding."""
    longest = (100 * float(np.finfo(working_dtype()).eps)) ** 0.25
    return namespace(law.stiffness, t).ceil(law.stiffness * t / longest)


def flow(law: Law, logit: Values, h: Numeric, steps: Numeric) -> Values:
    """The change of the logit over `steps` steps of length `h`."""
    reach = jnp.array([0, 0.5, 0.5, 1], logit.dtype)
    weight = jnp.array(np.array([1, 2, 2, 1]) / 6, logit.dtype)

    # One stage an iteration, which compiles a quarter of the code.
    def stage(index: Numeric, carry: tuple[Values, Values, Values]) -> tuple[Values, ...]:
        total, partial, rate = carry
        rate = h * law.logit_rate(logit + (total + reach[index % 4] * rate))
        partial += weight[index % 4] * rate
        is_last = index % 4 == 3
        summed = jnp.where(is_last, total + partial, total)
        return summed, partial - (summed - total), rate

    zeros = varying_like(jnp.zeros_like(logit), logit, law, h)
    return lax.fori_loop(0, 4 * steps, stage, (zeros, zeros, zeros))[0]
