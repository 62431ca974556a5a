"""What gradients cost, and how much they scatter."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import jaxlte as lte
from jaxlte._check.races import race

from .paper import PATHS, PRESETS, STEPS, N, per_node
from .timing import report, section


@section
def gradients() -> None:
    """Value and gradient over the value alone"""
    for scheme, ratio, target in (("matched", 3 / 8, "<= 5"), ("lte", 1, "<= 8")):
        _gradients(scheme, ratio, target)


def _gradients(scheme: str, ratio: float, target: str) -> None:
    options = {
        "n": N,
        "t1": STEPS * ratio / N**2,
        "samples": PATHS,
        "key": jax.random.key(0),
        "scheme": scheme,
    }

    def energy(u: jax.Array) -> jax.Array:
        return jnp.mean(u**2)

    def nagumo(theta: jax.Array) -> lte.Problem:
        return lte.presets.nagumo(theta[0], theta[1])

    def sine(theta: jax.Array) -> lte.Problem:
        model = lte.CustomModel("sin(pi*u)*(k - u)", "sin(pi*u)", (0, 1), params={"k": theta[0]})
        return lte.Problem(model, "0.5 + 0.5*sin(2*pi*x)")

    theta = jnp.array([0.25, 1.0])
    for name, build, paths in (("Nagumo", nagumo, PATHS), ("sine model", sine, PATHS // 10)):

        def value(theta: jax.Array, build: Any = build, paths: int = paths) -> jax.Array:
            return lte.expectation(build(theta), energy, **options | {"samples": paths}).mean[0]

        functions = {"value": jax.jit(value), "both": jax.jit(jax.value_and_grad(value))}
        t = race({key: functools.partial(f, theta) for key, f in functions.items()}, 3)
        report(
            f"{scheme}, jit(value_and_grad), {name}",
            t["both"] / t["value"],
            target,
            per_node(t["both"], paths=paths),
        )
    problem = nagumo(theta)
    runs = {
        "value": lambda: lte.expectation(problem, energy, **options),
        "both": lambda: lte.gradient(problem, energy, wrt=("gamma", "noise"), **options),
    }
    t = race(runs, 3)
    report(f"{scheme}, jaxlte.gradient", t["both"] / t["value"], target, per_node(t["both"]))


@section
def variance() -> None:
    """Variance for each path of the gradient of mean(u²), Nagumo to t = 1/16"""
    samples, key = 4096, jax.random.key(0)

    def energy(u: jax.Array) -> jax.Array:
        # Its entries at the nodes x = 1/16, 2/16, ..., whatever the grid.
        return jnp.mean(u[:: len(u) // 16] ** 2)

    def spreads(n: int, fn: Any, wrt: tuple[str, ...]) -> dict[str, float]:
        result = lte.gradient(
            PRESETS["Nagumo"], fn, wrt=wrt, n=n, t1=1 / 16, samples=samples, key=key
        )
        return {name: samples * float(s[0]) ** 2 for name, s in result.gradient_stderr.items()}

    coarse, fine = (spreads(n, energy, ("gamma", "noise", "diffusivity")) for n in (16, 64))
    for name in coarse:
        detail = f"{coarse[name]:.2g} and {fine[name]:.2g}"
        report(f"by {name}, n = 64 over n = 16", fine[name] / coarse[name], "<= 3", detail)
    # A comparison that is never true selects the score estimator, and changes nothing else.
    score = spreads(16, lambda u: energy(u) + jnp.where(u[0] > 2, 1.0, 0.0), ("gamma",))["gamma"]
    report("by gamma, score over transport, n = 16", score / coarse["gamma"], detail=f"{score:.2g}")
