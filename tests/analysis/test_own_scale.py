"""A model is judged in its own units, and by what its functions compute."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxlte as lte
from tests.support import cases
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.slow

HALF, LINE, LOGISTIC = (0, np.inf), (-np.inf, np.inf), "u(1-u)"
RATE = 1.0


def growth(u):
    return RATE * u * (1 - u)


def ring(model, u0):
    return lte.Problem(model, u0, lte.Periodic())


def final(model, u0, key, t1=1.0, **options):
    options = {"n": 2, "samples": 1, "dt": 1 / 16} | options
    return lte.simulate(ring(model, u0), t1=t1, key=key, **options).us.mean()


def logistic(t):
    return special.expit(t + special.logit(0.1))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("call", ["simulate", "jit", "sample_sde", "gradient"])
def test_a_function_that_reads_a_changed_global_is_a_new_function(call, monkeypatch, key):
    options = {"n": 2, "samples": 4, "dt": 1 / 16, "key": key}
    calls = {
        "simulate": lambda model: final(model, 0.1, key),
        "jit": jax.jit(lambda model: final(model, 0.1, key)),
        "sample_sde": lambda model: lte.sample_sde(model, 0.1, 1.0, key=key),
        "gradient": lambda model: lte.gradient(
            ring(model, 0.1), jnp.mean, wrt="u0", scheme="lte-split", **options
        ).mean[0],
    }
    for rate in (1.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        model = lte.CustomModel(growth, LOGISTIC, (0, 1), 0)
        assert calls[call](model) == pytest.approx(logistic(rate), rel=1e-4)


def test_problems_built_from_one_function_share_a_structure_until_it_changes(monkeypatch):
    def start(x):
        return RATE * x / 4

    def structure():
        return jax.tree.structure(lte.Problem(lte.SIS(start), start, diffusivity=start))

    before = structure()
    assert structure() == before
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert structure() != before


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_faint_inflow_starts_the_growth(is_traced, key):
    def run(m):
        model = lte.CustomModel("u(1-u) + m(1-u)", LOGISTIC, (0, 1), 0, {"m": m})
        return final(model, 0.0, key, t1=np.log(1e8))

    assert (jax.jit(run) if is_traced else run)(1e-8) == pytest.approx(0.5, rel=1e-3)


def test_a_faint_traced_inflow_is_not_taken_for_an_exact_law(key):
    def run(m):
        model = lte.CustomModel("u(1-u) + m(1-u)", LOGISTIC, (0, 1), 1, {"m": m})
        return lte.sample_sde(model, 0.0, 1.0, key=key)

    if jax.default_backend() == "cpu":
        with pytest.raises(Exception, match="traced arguments are not valid"):
            jax.jit(run)(1e-8).block_until_ready()


@pytest.mark.parametrize("drift", ["sin(pi(1 - u))", "u(1-u) + 0.1*3 - 0.3 - 1e-17u"])
def test_rounding_on_a_bound_starts_no_growth(drift, dtype, key):
    assert final(lte.CustomModel(drift, "u", HALF, 0), 0.0, key, t1=50) == 0


@pytest.mark.parametrize("unit", [1e-15, 1e-8, 1e9])
def test_saturating_decay_in_any_unit(unit, key):
    model = lte.CustomModel("-K u/(K + u)", "sqrt(u)", HALF, 0, {"K": unit})
    assert final(model, unit, key) / unit == pytest.approx(special.lambertw(1).real, rel=1e-4)


def test_a_tiny_scale_inside_a_wide_interval(key):
    model = lte.CustomModel("-1e-8u/(1e-8 + u)", LOGISTIC, (0, 1), 0)
    assert final(model, 1e-8, key, dt=1) == pytest.approx(5.671e-9, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("drift", "diffusion", "bounds", "u0", "message"),
    [
        ("-2u - 1e-8", "sqrt(u)", HALF, 1e-8, "out through the bound u = 0"),
        ("-2u - 1e-8(x > 0.2) + (x < 0.2)", "u", HALF, 1e-8, "u = 0 at x = 0.5"),
        ("-2(u - 1) - 1e-8", "u - 1", (1, np.inf), 1 + 1e-8, "out through the bound u = 1"),
        ("-1e-12 sqrt(u) - u", "u", HALF, 1.0, "infinitely steep"),
        ("0", "u(1-u) + 1e-8", (0, 1), 1e-8, "does not vanish"),
        ("0", "u(1 - 1e20u)", HALF, 1e-21, "faster than linearly"),
        ("0", "u tanh(1 - 1e20u)", HALF, 1e-21, "zero inside the bounds, near u = [19].*e-2[01]"),
        ("u sqrt(1e-9 - u)", "u", HALF, 1e-8, "drift is not finite"),
    ],
)
def test_small_faults_are_faults(drift, diffusion, bounds, u0, message, float64, key):
    with pytest.raises(ValueError, match=message):
        final(lte.CustomModel(drift, diffusion, bounds), u0, key)


@pytest.mark.parametrize(
    ("drift", "diffusion", "bounds", "params"),
    [
        ("u(K - u)", "u(K - u)", (0, 0.3), {"K": np.float32(0.3)}),
        ("u(K - u)", "u(K - u)", (0, 0.7), {"K": np.float32(0.7)}),
        ("sin(3.14159265u)", "sin(3.1415927u)", (0, 1), None),
        ("sin(3.1415927u)", "sin(3.14159265u)", (0, 1), None),
        ("sin(pi u)^2/u", "sin(pi u)", (0, 1), None),
        ("u^2(1-u)/(1 - exp(-u))", LOGISTIC, (0, 1), None),
    ],
)
def test_rounding_is_no_fault(drift, diffusion, bounds, params):
    analysis = cases.analysis_of(lte.CustomModel(drift, diffusion, bounds, params=params), 0.2)
    assert [end.push for end in analysis.ends] == [0, 0] and not analysis.obstacle


@pytest.mark.parametrize("bounds", [HALF, LINE])
def test_a_tabulated_noise_is_the_same_in_any_unit(bounds, key):
    shape = "u/(1 + u/K)" if bounds == HALF else "K(2 + tanh(u/K))"

    def draws(unit):
        model = lte.CustomModel("0", shape, bounds, params={"K": unit})
        return np.asarray(lte.sample_sde(model, np.full(512, 0.8 * unit), 0.6, key=key)) / unit

    plain = draws(1.0)
    assert plain.std() > 0.2
    for unit in (1e-9, 1e9, 6e23):
        # A trial near its threshold may fall the other way.
        assert np.mean(abs(draws(unit) - plain) > 1e-3) < 0.02


def test_a_start_below_a_bound_is_refused_however_small():
    with pytest.raises(ValueError, match="u0 is -"):
        lte.discretize(ring(lte.SIS(), "1e-9 sin(2 pi x)"), n=4)
    model = lte.CustomModel("0", "u", HALF)
    system = lte.discretize(lte.Problem(model, 0, lte.Dirichlet("1e-9 sin(2 pi x)")), n=4)
    assert not system.u0.any()


@pytest.mark.parametrize(
    "drift",
    [
        lambda u: u * (1 - jnp.mean(u)),
        lambda u: 1 - u.sum(),
        lambda u: u * (1 - u) * jnp.var(u),
        lambda u: jnp.median(u) - u,
        lambda u: u * (1 - jnp.linalg.norm(u)),
        lambda u: u * (1 - jnp.dot(u, u)),
        lambda u: jnp.roll(u, 1) - u,
        lambda u: jnp.where((u > 0.5).any(), -u, 0),
        jax.jit(lambda u: u.max() - u),
        lambda u, x: u * (x - x.mean()),
    ],
)
def test_a_drift_sees_one_node(drift):
    with pytest.raises(ValueError, match=r"drift .* sees one node at a time"):
        lte.CustomModel(drift, "u", HALF)


@pytest.mark.parametrize(
    "drift",
    [
        lambda u: u * jnp.min(jnp.array([u, 1 - u])),
        lambda u: jnp.sum(jnp.array([1.0, -1.0]) * u ** jnp.array([1.0, 2.0])) / 2,
        lambda u: -jax.grad(lambda v: jnp.sum(v**3 / 3 - v**2 / 2))(u),
        lambda u: jnp.interp(jnp.atleast_1d(u), jnp.array([0.0, 2.0]), jnp.array([0.0, 1.0]))[0],
        lambda u: jnp.polyval(jnp.array([-1.0, 1.0, 0.0]), u),
        lambda u: jax.lax.cond(u > 1, lambda: 0 * u, lambda: u * (1 - u)),
        lambda u: jnp.select([u < 0.75], [u / 2], 0.0) + 0 * jax.nn.relu(u),
    ],
)
def test_sums_over_other_things_are_allowed(drift):
    assert lte.CustomModel(drift, "u", HALF).drift(0.5) in (0.25, 0.125)


def test_a_network_is_a_drift(key):
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=key)
    weights, rest = eqx.partition(network, eqx.is_array)
    model = lte.CustomModel(
        lambda u, p: u * (1 - u) * eqx.combine(p, rest)(u),
        lambda u, p: u * (1 - u),
        (0, 1),
        params=weights,
    )
    assert cases.analysis_of(model).ends[0].push == 0


@pytest.mark.parametrize("noise", [1e-3, 4.5e-5, 3e-6, 1e-8, 1e-12, 1e-20])
@pytest.mark.parametrize("t", [1e-3, 1, 30, 1e3])
def test_mutation_under_faint_genetic_drift(noise, t, dtype, key):
    model = lte.CustomModel("0.7(1 - u) - 0.3u", "sqrt(u(1-u))", (0, 1), noise)
    draws = np.asarray(lte.sample_sde(model, np.full(4096, 0.5), t, key=key), float)
    decay, rounding = np.exp(-t), 30 * np.finfo(dtype).eps + noise**2
    variance = 0.105 * (1 - decay**2) + 0.08 * (decay - decay**2) - 0.04 * t * decay**2
    spread = noise * variance**0.5
    assert_within_error(draws.mean(), spread / 64, 0.7 - 0.2 * decay, rounding + 1e-3 * spread)
    assert_within_error(draws.std(), spread / 90, spread, rounding)


@pytest.mark.parametrize("call", ["first_passage", "sample_sde"])
def test_a_negative_traced_noise_gives_nan_inside_shard_map(call, key):
    mesh, whole = jax.make_mesh((1,), ("one",)), jax.sharding.PartitionSpec()

    @jax.jit
    @functools.partial(jax.shard_map, mesh=mesh, in_specs=whole, out_specs=whole)
    def run(noise):
        if call == "sample_sde":
            return lte.sample_sde(lte.SIS(noise), jnp.full(4, 0.5), 1.0, key=key, dt=1.0)
        options = {"n": 2, "samples": 4, "scheme": "matched", "key": key}
        return lte.first_passage(lte.presets.sis(noise), lambda u: u.min() < 0.9, **options).times

    assert np.isnan(run(-1.0)).all() and np.isfinite(run(1.0)).all()


def test_a_weighted_sum_over_the_grid_is_warned_of():
    cells = jnp.full(4, 0.25)
    model = lte.CustomModel(lambda u: u * (1 - jnp.sum(cells * u)), "u", HALF)
    with pytest.warns(UserWarning, match="one entry for each node"):
        lte.discretize(ring(model, 0.5), n=4)


def test_a_studys_test_function_sees_one_node(key):
    with pytest.raises(ValueError, match="test function 'mean' sums"):
        lte.weak_convergence(
            lte.presets.sis(), levels=[2], reference=4, key=key, test_functions=jnp.mean
        )


@pytest.mark.parametrize(
    "shape", ["u/(1+u) + 1e-30", "u u/(1e-18 + u)/(1+u)", "max(u, 1e-30)/(1+u)"]
)
def test_a_tiny_regulariser_leaves_a_tabulated_noise_alone(shape, key):
    plain, other = (
        lte.sample_sde(lte.CustomModel("0", g, HALF), np.ones(512), 1.0, key=key)
        for g in ("u/(1+u)", shape)
    )
    assert np.mean(abs(plain - other) > 1e-3) < 0.02


@pytest.mark.parametrize(
    ("drift", "diffusion", "bounds", "u0", "t1", "change"),
    [
        ("1e-3 - (u - 1000)", "u - 1000", (1000, np.inf), 1000, 1, -1e-3 * np.expm1(-1)),
        ("u(1-u) - 1e-7u", LOGISTIC, (0, 1), 1, 1, 1e-7 * np.expm1(-1)),
        ("-r(1-u)u - 1e-8u", LOGISTIC, (0, 1), 1, 40, -1),
    ],
)
def test_an_inflow_counts_at_any_bound(drift, diffusion, bounds, u0, t1, change, float64, key):
    model = lte.CustomModel(drift, diffusion, bounds, 0, {"r": np.float32(1.1)})
    assert final(model, u0, key, t1) - u0 == pytest.approx(change, rel=1e-3)


@pytest.mark.parametrize(("drift", "bounds"), [("(1+x)exp(u)", LINE), ("(1+x)u + 1", HALF)])
def test_growth_that_the_walls_hold_back_is_run(drift, bounds, key):
    model = lte.CustomModel(drift, "1" if bounds == LINE else "u", bounds, 0)
    problem = lte.Problem(model, 0.0, lte.Dirichlet(0))
    us = lte.simulate(problem, n=4, t1=60, dt=1 / 256, samples=1, key=key).us
    assert 0.13 < us.max() < 0.25


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("tail", ["r/(1 + exp(100(0.5 - u)))", "r max(u - 0.5, 1e-30)"])
def test_a_tail_that_points_out_counts_as_zero(tail, is_traced, key):
    def run(r):
        model = lte.CustomModel(f"u(1-u)(u - 0.6) - {tail}", LOGISTIC, (0, 1), 0, {"r": r})
        return final(model, np.array([0, 0.1]), key, t1=200)

    assert 0 <= (jax.jit(run) if is_traced else run)(0.1) < 1e-20


def test_a_faint_outward_drift_is_held_with_a_warning(key):
    with pytest.warns(UserWarning, match="held on the bound"):
        assert final(lte.CustomModel("-2u - 1e-8", "u", HALF, 0), 1.0, key, t1=20) < 1e-17


def test_rounding_in_a_start_and_a_swinging_diffusion_are_accepted():
    model = lte.CustomModel("0", "u(2 + cos(log(1 + u)))", HALF)
    problem = lte.Problem(model, "sin(pi x)exp(12x - 12)", lte.Neumann())
    assert lte.discretize(problem, n=4).u0.min() == 0
