"""One species is the same equation, however it is written."""

import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF_LINE = 0, math.inf
MODELS = [
    *(
        (drift, diffusion, HALF_LINE)
        for drift in ("u^2/(1+u^2) - 0.3u", "1 - 2u", "u (sin(3x) - u)", "5 (1 < t < 1.2) - u")
        for diffusion in ("0.3u", "sqrt(u)", "u/(1+u)")
    ),
    ("20u (1-u) (u-0.3)", "u (1-u)", (0, 1)),
    ("0.2 - 0.5u", "sqrt(u (1-u))", (0, 1)),
    ("u - u^3", "1", (-math.inf, math.inf)),
]
SPACES = [
    {"u0": "0.8 (x < 4)", "boundary": lte.Neumann(), "length": 10},
    {"u0": 0.3, "boundary": lte.Dirichlet("0.3 + 0.1 sin(t)"), "diffusivity": 0.02},
    {"u0": "0.5 + 0.2 cos(x)", "boundary": lte.Periodic(), "length": 6, "velocity": 0.5},
]


def both(drift, diffusion, bounds, **named):
    alone = lte.CustomModel(drift, diffusion, bounds, **named)
    return alone, lte.Coupled({"u": drift}, [{"u": diffusion}], bounds, **named)


def plan(model, space, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dt = lte.Stepper(lte.Problem(model, **space), n=16, **options).dt
    return dt, [str(x.message).removeprefix("for u, ") for x in caught]


@settings(max_examples=30)
@given(
    st.sampled_from(MODELS),
    st.sampled_from(SPACES),
    st.sampled_from(["lte", "matched2", "sem"]),
    st.sampled_from([0.3, 2, 10]),
)
def test_it_has_the_same_step_and_warnings(model, space, scheme, t1):
    alone, named = (plan(x, space, scheme=scheme, t1=t1) for x in both(*model))
    assert alone == named


@pytest.mark.parametrize("scheme", [lte.LTE("split"), lte.LTE("exact")], ids=["split", "exact"])
def test_it_has_the_same_paths(key, scheme):
    alone, named = (
        lte.simulate(lte.Problem(x, 1.0, lte.Neumann()), n=4, samples=8, scheme=scheme, key=key).us
        for x in both("1 - 2u", "0.3 sqrt(u)", HALF_LINE)
    )
    np.testing.assert_allclose(named[:, :, 0], alone, rtol=1e-4)


def test_one_named_species_has_an_exact_draw(key):
    model = lte.Coupled.parse("dN = (1 - 2 N) dt + sqrt(N) dW", HALF_LINE)
    (draws,) = np.asarray(lte.sample_sde(model, {"N": np.full(20_000, 3.0)}, 0.7, key=key))
    assert_within_error(draws.mean(), draws.std() / 20_000**0.5, 0.5 + 2.5 * math.exp(-1.4))


@pytest.mark.parametrize("scheme", ["lte", "matched"])
def test_a_noise_that_hides_another_form_in_a_loop_stops_the_run_that_meets_it(key, scheme):
    def diffusion(u):
        def boosted(_, g):
            return g * jnp.where(abs(u - 200.5) < 0.01, 2, 1)

        return jax.lax.fori_loop(0, 2, boosted, jnp.sqrt(u))

    def run(u0):
        problem = lte.Problem(lte.CustomModel("-u", diffusion, HALF_LINE), u0, lte.Periodic(), 4)
        return lte.simulate(problem, n=4, t1=1e-6, scheme=scheme, key=key)

    assert run(3.0).settings["noise_law"] == "square-root"
    with pytest.raises(RuntimeError, match="changed its form"):
        run(200.5)


@pytest.mark.parametrize("which", [0, 1], ids=["CustomModel", "Coupled"])
def test_another_number_in_a_formula_compiles_nothing(key, compilations, which):
    def run(rate):
        model = both(f"{rate} u (1 - u / {4 * rate}) (2 + sin({rate} t))", "0.3u", HALF_LINE)[which]
        problem = lte.Problem(model, f"{rate} + cos(x)^2", lte.Dirichlet(f"1 + {rate} t"), 4)
        return lte.simulate(problem, n=8, dt=0.01, key=key).us

    first = run(0.5)
    compilations.clear()
    assert not np.allclose(run(0.6), first)
    assert not compilations


def test_a_plan_compiles_only_its_trial(compilations):
    lte.Stepper(lte.Problem(lte.SIS(), 0.5), n=4)  # the first makes a key
    compilations.clear()
    model = lte.CustomModel("u (tanh(x) + sin(t) - u) - u (2 < t < 3)", "0.2u", HALF_LINE)
    walls = lte.Dirichlet("1 + 0.2 sin(t)")
    lte.Stepper(lte.Problem(model, "exp(-x^2)", walls, 9, "1 + 0.5 cos(x)"), n=37, t1=5)
    assert len(compilations) == 1


@pytest.mark.parametrize("diffusion", ["u^p", "-p u"])
def test_a_named_species_keeps_the_limit_of_its_drift_under_traced_numbers(key, diffusion):
    model = lte.Coupled({"u": "-r u log(u)"}, [{"u": diffusion}], HALF_LINE, {"r": 1, "p": 0.5})
    draws = jax.jit(lambda x: lte.sample_sde(x, [[0, 0.5]], 0.02, dt=0.01, key=key))(model)
    assert draws[0, 0] == 0 and draws[0, 1] > 0


@pytest.mark.slow
def test_it_has_the_same_gradient_through_the_exact_reaction(key):
    def slope(which):
        def mean(rate):
            model = both("r u (1-u)", "u (1-u) (1+u)", (0, 1), params={"r": rate})[which]
            problem = lte.Problem(model, 0.3, lte.Neumann())
            options = {"n": 4, "t1": 0.25, "samples": 64, "scheme": "lte-exact", "key": key}
            return lte.expectation(problem, jnp.mean, **options).mean[0]

        return float(jax.grad(mean)(1.0))

    assert slope(1) == pytest.approx(slope(0), rel=1e-3)


def test_a_whole_number_in_a_module_may_pass_32_bits(key):
    class Logistic(eqx.Module):
        capacity: int

        def __call__(self, u):
            return u * (1 - u / jnp.asarray(self.capacity * 1.0))

    model = lte.CustomModel(Logistic(8_000_000_000), "u", HALF_LINE, noise=0)
    end = lte.sample_sde(model, 4e9, 1.0, dt=0.1, key=key)
    assert end == pytest.approx(8e9 / (1 + math.exp(-1)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_made_inside", [True, False])
def test_written_numbers_work_in_a_shard_map(key, is_made_inside):
    def stepper(rate):
        model = lte.CustomModel("r - 2u^3", "u", HALF_LINE, noise=0.1, params={"r": rate})
        return lte.Stepper(lte.Problem(model, 1.0, lte.Neumann()), n=4, t1=0.5, dt=0.05)

    outside = stepper(1.0)

    def end(ones):
        used = stepper(ones[0]) if is_made_inside else outside
        return used.advance(used.init(2) * ones[0], 0, 0.5, key).mean()[None]

    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.sharding.PartitionSpec("i")
    mapped = jax.jit(jax.shard_map(end, mesh=mesh, in_specs=split, out_specs=split))
    np.testing.assert_allclose(mapped(jnp.ones(1)), end(jnp.ones(1)), rtol=1e-4)


@pytest.mark.slow
def test_a_written_number_needs_no_derivative(key):
    def end(rate):
        def drift(u, params):
            return params * jax.scipy.special.betainc(2.0, 3.0, u / (1 + u)) - u

        model = lte.CustomModel(drift, "u", HALF_LINE, noise=0, params=rate)
        return lte.sample_sde(model, 0.5, 0.5, dt=0.05, key=key)

    assert float(jax.grad(end)(1.0)) == pytest.approx(float(end(1.01) - end(0.99)) / 0.02, rel=0.01)
