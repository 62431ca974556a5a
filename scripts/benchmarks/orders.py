"""The order of each scheme under correlated noise."""

import math

import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._core.tracing import enable_x64

from .timing import report, section

T1 = 3 / 32


@section
def orders() -> None:
    """Order in dt of E u² under linear noise with a Gaussian correlation, without sampling"""
    model = lte.CustomModel("0", "u", (0, math.inf))
    problem = lte.Problem(
        model, "1 + sin(2πx)/2", lte.Periodic(), correlation=lte.Matern(0.2, math.inf)
    )

    def second_moment(scheme: str, n: int) -> float:
        ratio = {"matched": 3 / 8, "matched2": 1 / 3, "em": 1 / 4}.get(scheme, 1)
        steps = round(T1 * n * n / ratio)
        system = lte.discretize(problem, n=n, dt=T1 / steps)
        factor, eye = np.asarray(system.euler().field.factor), jnp.eye(n)
        growth, moments = factor @ factor.T * T1 / steps, np.outer(system.u0, system.u0)
        half, full, stencil, implicit = (
            np.asarray(f(eye))
            for f in (
                system.diffuse_half,
                system.diffuse,
                system.two_passes() if scheme == "matched2" else system.stencil(),
                system.diffuse_implicitly,
            )
        )
        for _ in range(steps):
            match scheme:
                case "lte":
                    moments = full @ (moments * np.exp(growth)) @ full
                case "strang":
                    moments = half @ (half @ moments @ half * np.exp(growth)) @ half
                case "matched" | "matched2":
                    moments = (
                        stencil @ (moments * np.exp(growth / 2)) @ stencil * np.exp(growth / 2)
                    )
                case "em":
                    moments = stencil @ moments @ stencil + moments * growth
                case _:
                    heat = implicit if scheme == "sem" else full
                    moments = heat @ (moments * (1 + growth)) @ heat
        return float(moments.diagonal().mean())

    with enable_x64(True):
        truth = (4 * second_moment("strang", 128) - second_moment("strang", 64)) / 3
        for scheme in ("lte", "strang", "matched", "matched2", "em", "sem", "exp"):
            coarse, fine = (second_moment(scheme, n) - truth for n in (16, 32))
            report(
                scheme,
                math.log(abs(coarse / fine), 4),
                detail=f"errors {coarse:.1e} and {fine:.1e} at n = 16 and 32",
            )
