"""E u v of a scheme on the unit ring from u = v = 1, by recursion and so without sampling."""

import math

import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._core.tracing import enable_x64

T1 = 3 / 32
RATIOS = {"lte": 1, "strang": 1, "matched": 3 / 8, "matched2": 1 / 3}


def second_moment(scheme, n, spreads, noise):
    """`noise(stage, tau, diagonal)` gives E u v at a node after the noises of that stage."""
    model = lte.Coupled({"u": "0", "v": "0"}, None, (0, math.inf))
    steps = round(T1 * n * n * max(spreads) / RATIOS[scheme])
    with enable_x64(True):
        problem = lte.Problem(model, 1, lte.Periodic(), 1, list(spreads))
        system = lte.discretize(problem, n=n, dt=T1 / steps)
        parts = {"matched": system.stencil(), "matched2": system.two_passes()}
        units = jnp.stack([jnp.eye(n)] * 2)
        whole, half = (
            np.asarray(f(units)) for f in (parts.get(scheme, system.diffuse), system.diffuse_half)
        )
    moments = np.ones((n, n))
    for stage in range(steps + (scheme in parts)):
        is_half = scheme in parts and stage in (0, steps)
        np.fill_diagonal(moments, noise(stage, T1 / steps * n / (1 + is_half), moments.diagonal()))
        heat = half if scheme == "strang" and stage == steps - 1 else whole
        moments = heat[0] @ moments @ heat[1].T if stage < steps else moments
    return moments.diagonal().mean()


def two_noises(alternates):
    """√u dW₁ + u dW₂, with the mean staying 1."""

    def noise(stage, tau, square):
        is_reversed = alternates and stage % 2
        return square * math.exp(tau) + tau if is_reversed else (square + tau) * math.exp(tau)

    return noise


def one_weather(stage, tau, product):
    """u dW for one species, and v dW for the other."""
    return product * math.exp(tau)
