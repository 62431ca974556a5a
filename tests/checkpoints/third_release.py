"""The calls whose results and folders the release 2c123c9 wrote into tests/data/format-3/calls.

Each takes its `checkpoint` and `out`. Most leave the step to the library, as users do.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from tests.checkpoints.stored_calls import DiffuseFirst, varying

HALF_LINE = 0, math.inf


def options(**more):
    return {"samples": 4, "devices": 1, "key": jax.random.key(3), **more}


def valley():
    model = lte.CustomModel("r u (1 - u/200)", "sqrt(u)", HALF_LINE, params={"r": 0.5})
    return lte.Problem(model, "100 + 50 cos(πx/4)", lte.Neumann(), 4, 0.8)


def formulas(**files):
    return lte.simulate(valley(), **options(n=8, t1=1, ts=[0, 0.5, 1]), **files)


def papers_sampler(**files):
    problem = lte.presets.nagumo(0.3)
    return lte.expectation(problem, jnp.mean, **options(n=8, t1=0.125), **files)


def controlled(**files):
    more = options(n=8, t1=0.125, scheme="matched2", samples=64, control=True)
    return lte.expectation(lte.presets.sis(), jnp.mean, **more, **files)


def functions_with_products(**files):
    def drift(u):
        return jnp.array([1.0, -0.5]) @ jnp.array([1.0, u])

    def sums(u):
        return jnp.tri(5) @ u, jnp.matmul(jnp.ones(5), u, precision="highest")

    problem = lte.Problem(lte.CustomModel(drift, lambda u: u, HALF_LINE, 0.2), 1.0, lte.Neumann())
    return lte.observe(problem, sums, **options(n=4, t1=0.25), **files)


def own_scheme(**files):
    more = options(n=4, t1=1 / 16, scheme=DiffuseFirst())
    return lte.simulate(varying(), **more, **files)


def landscape(**files):
    rate = lte.Gridded(np.array([[0.5, 1.0], [0.75, 0.25]]))
    model = lte.CustomModel("r (1 + sin(t)/2) u (1-u)", "u (1-u)", (0, 1), 0.3, {"r": rate})
    space = {"mask": "x + y < 3.6", "correlation": lte.Matern(1.0), "velocity": (0.1, 0.0)}
    problem = lte.Problem(model, "0.3 + x/10", lte.Neumann(), (2, 2), lte.ByAxis(1.0, 0.5), **space)
    return lte.simulate(problem, **options(n=6, t1=0.25, scheme="matched"), **files)


def hub(**files):
    edges = [edge for k in range(1, 40) for edge in ((0, k, 0.1), (k, 0, 1.0))]
    model = lte.CustomModel("0.2 - u", "sqrt(u)", HALF_LINE, 0.3)
    problem = lte.Problem(model, 1.0, network=lte.Network.from_edges(edges))
    return lte.simulate(problem, **options(t1=0.5, scheme="matched2"), **files)


def epidemic():
    equations = """
        b = 2; g = 1; force = b I
        dS = -force S dt - sqrt(force S) dW1
        dI = (force S - g I) dt + sqrt(force S) dW1 + sqrt(g I) dW2
    """
    model = lte.Coupled.parse(equations, HALF_LINE, noise=0.05)
    return lte.Problem(model, {"S": 1.0, "I": 0.1}, lte.Periodic(), 2, {"S": 0.0, "I": 1.0})


def species(**files):
    return lte.simulate(epidemic(), **options(n=4, t1=0.5), **files)


def passage(**files):
    return lte.first_passage(valley(), lambda u: u[-1] > 60, **options(n=8, t1=2), **files)


def scan(**files):
    over = {"r": [0.25, 0.5], "diffusivity": [0.4, 0.8]}
    return lte.scan(valley(), jnp.mean, over, **options(n=8, t1=0.5), **files)


def scan_of_species(**files):
    return lte.scan(epidemic(), jnp.mean, {"b": [1.5, 2]}, **options(n=4, t1=0.25), **files)


FINISHED = (
    formulas,
    papers_sampler,
    controlled,
    functions_with_products,
    own_scheme,
    landscape,
    hub,
    species,
    passage,
    scan,
    scan_of_species,
)


def stopped(**files):
    """Its folder ends on the way, and its file holds the whole run."""
    return lte.simulate(valley(), **options(n=8, t1=8, dt=1 / 16, ts="all"), **files)
