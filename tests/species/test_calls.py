"""Several species in the calls that the pair cover leaves out, and their default step."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxlte as lte
from jaxlte._analysis.posed import pose
from jaxlte._ensemble.options import CallOptions
from jaxlte._ensemble.step_plan import plan_steps
from tests.support import kolmogorov
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, LINE = (0, math.inf), (-math.inf, math.inf)


def exchange(rate=1.0, noise=0.3, **more):
    """Linear, so its means solve an ODE for each mode."""
    model = lte.Coupled.parse(
        "da = k (b - a) dt + s a dW1; db = (k (a - b) - b) dt + s b dW2",
        HALF,
        {"k": rate, "s": noise},
    )
    start = {"a": "1 + cos(pi x/2)/2", "b": 0.2}
    return lte.Problem(
        model, start, **{"boundary": lte.Neumann(), "length": 2, "diffusivity": [1, 0.25]} | more
    )


def true_means(rate=1.0, wave=math.pi**2 / 4, t=0.5):
    """At x = 0."""
    slopes = np.array([[-rate, rate], [rate, -rate - 1]])
    waves = linalg.expm(t * (slopes - wave * np.diag([1, 0.25]))) @ [0.5, 0]
    return linalg.expm(t * slopes) @ [1, 0.2] + waves


@pytest.mark.slow
def test_solve_bounds_the_error_of_each_species(key):
    answer = lte.solve(exchange(), lambda u, grid: grid.at(u, 0), t1=0.5, tolerance=2e-3, key=key)
    assert answer.converged and answer.species == ("a", "b")
    assert (abs(answer.mean[0] - true_means()) <= answer.error[0]).all()


@pytest.mark.slow
def test_the_gradient_of_one_observed_species_is_that_of_the_ode(key):
    options = {"n": 4, "t1": 0.5, "dt": 0.02, "samples": 512, "scheme": "strang", "key": key}
    found = lte.gradient(exchange(), lambda u: u[1, 0], wrt=["k", "u0.b"], **options)
    wave = 16 * math.sin(math.pi / 8) ** 2
    by_rate = (true_means(1.001, wave) - true_means(0.999, wave))[1] / 0.002
    by_start = linalg.expm(0.5 * np.array([[-1, 1], [1, -2]]))[1, 1]
    for name, truth in (("k", by_rate), ("u0.b", by_start)):
        assert_within_error(found.gradient[name], found.gradient_stderr[name], truth, 2e-4)
        assert found.gradient_stderr[name] < 0.03 * truth


@pytest.mark.slow
def test_a_derivative_through_a_stiff_balance_is_right(key):
    def left(rate, start):
        model = lte.Coupled({"a": "k (b - a)", "b": "k (a - b) - b + 0.5"}, None, HALF, {"k": rate})
        return lte.sample_sde(model, jnp.stack([start, 0.5]), 1, key=key, dt=1)[0]

    # It starts at rest, so the values alone would allow one long substep.
    truth = linalg.expm(np.array([[-40, 40], [40, -41]]))[0, 0]
    assert jax.grad(left, 1)(40.0, 0.5) == pytest.approx(truth, rel=2e-3)


@pytest.mark.slow
def test_a_gradient_through_tabulated_noise_with_a_strength_for_each_lane(key):
    """For one unit of time, u under s v sin(πu) is u under sin(πu) for the time (s v)²."""
    model = lte.Coupled.parse("du = s v sin(pi u) dW; dv = 0 dt", (0, 1), {"s": 0.5})
    problem = lte.Problem(model, [0.3, 0.8], lte.Periodic(), 2, 0)
    options = {"n": 2, "dt": 0.25, "samples": 8000, "key": key}
    found = lte.gradient(problem, lambda u: ((2 * u[0] - 1) ** 2).mean(), wrt="s", **options)

    def square(s):
        g = lambda u: np.sin(np.pi * u)  # noqa: E731
        return kolmogorov.moments(lambda u: 0 * u, g, (0, 1), 0.8 * s, 0.3, 1)[1]

    truth = kolmogorov.derivative(square, 0.5)
    assert_within_error(found.gradient["s"], found.gradient_stderr["s"], truth)
    assert found.gradient_stderr["s"] < 0.05 * truth


@pytest.mark.slow
def test_calibrate_needs_only_the_observed_species(key):
    options = {"n": 2, "t1": 0.5, "dt": 0.125, "scheme": "strang"}
    seen = np.array(lte.simulate(exchange(), samples=64, key=jax.random.key(1), **options).us)
    seen[:, :, 0] = np.nan
    fit = lte.calibrate(
        exchange(0.5),
        lambda u: u[1],
        wrt="k",
        snapshots=seen,
        steps=60,
        samples=64,
        key=key,
        **options,
    )
    assert_within_error(fit.values["k"], fit.stderr["k"], 1.0)
    assert fit.stderr["k"] < 0.1


@pytest.mark.slow
def test_a_parameter_that_sets_the_law_has_no_derivative(key):
    model = lte.Coupled.parse("du = u^p dW", HALF, {"p": 1.0})

    def draw(power):
        own = eqx.tree_at(lambda m: m.params["p"], model, power)
        return lte.sample_sde(own, [1.0], 0.1, key=key, dt=0.1)[0]

    with pytest.raises(ValueError, match="only for some values of a parameter"):
        jax.grad(draw)(1.0)
    with pytest.raises(Exception, match="traced arguments are not valid"):
        jax.block_until_ready(jax.jit(draw)(0.7))


@pytest.mark.parametrize(
    "text",
    [
        "du = u (v == 0.375) dW; dv = 0 dt; dw = 0 dt",
        "du = u^(1 - (v == 0.375)/2) dW; dv = 0 dt; dw = 0 dt",
        "du = -u dW; dv = 0 dt; dw = (v != 0.375) u dW",
    ],
)
def test_a_form_of_a_noise_that_no_sample_showed_stops_the_run(text, key):
    model = lte.Coupled.parse(text, {"u": HALF, "v": HALF, "w": LINE})
    assert np.isfinite(lte.sample_sde(model, [1, 0.5, 0], 0.1, key=key, dt=0.1)).all()
    with pytest.raises(RuntimeError, match="a noise changed its form"):
        lte.sample_sde(model, [1, 0.375, 0], 0.1, key=key, dt=0.1)


@pytest.mark.slow
def test_the_faintest_inflow_starts_a_growth_and_a_bound_keeps_its_derivative(key):
    model = lte.Coupled.parse("dp = (p + m) (1 - p) dt; dq = sin(pi q) dt", (0, 1), {"m": 1e-8})

    def after(start, t):
        return lte.sample_sde(model, start, t, key=key, dt=t)

    np.testing.assert_allclose(after([0, 1], 25), [1 / (1 + 1e8 * math.exp(-25)), 1], rtol=1e-4)
    assert jax.grad(lambda p: after([p, 0.5], 2)[0])(1.0) == pytest.approx(math.exp(-2), rel=1e-3)


@pytest.mark.slow
def test_a_strength_that_was_0_when_the_model_was_built_has_a_derivative(key):
    model = lte.Coupled("0", [lambda u, p: p["s"] * u], HALF, {"s": np.array([0.5, 0])}, species=2)

    def second(strengths):
        own = eqx.tree_at(lambda m: m.params["s"], model, strengths)
        return jnp.log(lte.sample_sde(own, [1, 1], 1, key=key, dt=1))

    logs, slopes = second(np.array([0.5, 0])), jax.jacrev(second)(jnp.array([0.5, 0]))
    assert slopes[1, 1] == pytest.approx(float(logs[0] + 0.125) / 0.5, rel=1e-4)


@pytest.mark.slow
def test_files_and_checkpoints_keep_the_species(key, tmp_path):
    walls = {"a": lte.Dirichlet("1 + t"), "b": {"x-": lte.Robin(1, 0.5), "x+": lte.Neumann()}}
    problem = exchange(boundary=walls, correlation=[None, lte.Matern(1)])
    options = {"n": 4, "t1": 0.25, "samples": 4, "key": key, "checkpoint": tmp_path / "run"}
    first = lte.simulate(problem, out=tmp_path / "a.nc", **options)
    np.testing.assert_array_equal(first["a"][..., 0], 1.25)
    np.testing.assert_array_equal(lte.simulate(problem, **options).us, first.us)
    loaded = lte.load(tmp_path / "a.nc")
    np.testing.assert_array_equal(loaded.to_xarray().u.sel(species="b"), first["b"])
    np.testing.assert_allclose(lte.repeat(loaded).us, first.us, rtol=1e-5)
    assert loaded.evaluate(0.3).shape == (4, 1, 2)
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        loaded["A"]
    other = exchange(boundary=walls, correlation=[None, lte.Matern(1)], diffusivity=[1, 0.2])
    with pytest.raises(ValueError, match="diffusivity differs"):
        lte.simulate(other, **options)


def test_a_scheme_of_ones_own_steps_several_species(key):
    class Own(lte.Scheme):
        def step(self, system, key, u):
            u, tally = system.react(key, system.diffuse_half(u))
            return system.diffuse_half(u), tally

    options = {"n": 4, "t1": 0.5, "dt": 0.05, "samples": 2, "key": key}
    ours, theirs = (lte.simulate(exchange(), scheme=x, **options).us for x in (Own(), "strang"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_the_studies_take_several_species(key):
    problem, options = exchange(noise=0.0), {"t1": 1, "samples": 2, "key": key}
    study = lte.weak_convergence(
        problem, levels=[4, 8], reference=32, test_functions=["a b"], schemes="strang", **options
    )
    assert study.rows[0]["order"] == pytest.approx(1, abs=0.15)
    table = lte.boundary_table(exchange(noise=3.0), n=4, schemes=["lte", "em"], samples=64, key=key)
    assert [row["inside"] == 64 for row in table.rows] == [True, False]


def planned(text, u0, length, spreads, n, t1, dt=None, bounds=HALF, scheme="lte"):
    problem = lte.Problem(lte.Coupled.parse(text, bounds), u0, lte.Neumann(), length, spreads)
    options = CallOptions(n, t1, 1, jax.random.key(0), dt, scheme)
    return t1 / int(plan_steps(pose(problem, n, (0.0, t1)), options, {}).steps)


def test_the_default_step_sees_rates_that_no_species_shows_alone():
    def step(rate, unit=1, **more):
        text = f"du = -{rate * unit} v dt; dv = {rate / unit} u dt"
        return planned(text, ["cos(pi x/100)", 0], 100, [1, 0], 16, 10, bounds=LINE, **more)

    assert 0.02 < step(1) < 0.5 and step(10) < step(1) / 8
    assert step(1, 1e6) == pytest.approx(step(1), rel=0.3)
    with pytest.warns(lte.ResolutionWarning, match="too long to resolve the reaction"):
        step(1, dt=2)


def test_the_default_step_sees_forcing_in_a_drift_or_a_noise():
    for text in ("du = u sin(40 t) dt; dv = -v dt", "du = u (0.2 < t < 0.21) dW; dv = -v dt"):
        assert planned(text, 1, 100, 1, 8, 1) < 0.06


def test_a_pulse_that_fills_an_empty_species_sets_no_needless_step():
    for rate in ("0.2 S (100 <= t < 103)", "0.2 S exp(-(t - 100)^2)"):
        assert 0.3 < planned(f"dS/dt = -{rate}; dV/dt = {rate}", [1000, 0], 100, 0.01, 8, 365) < 3


def test_the_default_step_gives_a_seed_its_chance_to_die_out(key):
    model = lte.Coupled.parse("dI = 0.3 I dt + sqrt(0.7 I) dW; dR = 0.2 I dt", HALF)
    problem = lte.Problem(model, {"I": 1, "R": 0}, lte.Periodic(), 4, 0)
    died = lte.simulate(problem, n=4, t1=20, samples=2000, key=key)["I"] == 0
    feller = math.exp(-0.6 / 0.7 / (1 - math.exp(-6)))
    assert_within_error(died.mean(), (feller * (1 - feller) / died.size) ** 0.5, feller)


def test_a_state_that_a_cycle_only_passes_makes_no_pattern():
    text = "dH/dt = 0.55 H - 0.028 H L; dL/dt = 0.026 H L - 0.84 L"
    assert planned(text, ["30 + 20 cos(pi x/100)", 4], 100, [0.1, 2], 50, 100) > 0.05


def test_a_grid_that_cannot_hold_a_front_or_a_pattern_is_warned_of():
    seir = "dS = -4 S I dt; dE = (4 S I - E) dt; dI = (E - I) dt", [1, 0, "0.1 (x < 20)"]
    turing = "du = (2 - 4 u + u^2 v) dt; dv = (3 u - u^2 v) dt", ["2 + cos(pi x/100)/100", 1.5]
    for model, spreads, what in (seir, [0, 0, 1], "front"), (turing, [1, 10], "(front|pattern)"):
        with pytest.warns(lte.ResolutionWarning, match=f"cannot resolve a {what}") as caught:
            planned(*model, 100, spreads, 32, 20)
        advised = int(str(caught[0].message).rpartition("n=")[2].rstrip("."))
        assert planned(*model, 100, spreads, advised, 20) > 0 and advised < 600


def test_float32_that_cannot_hold_a_product_is_warned_of():
    with pytest.warns(lte.ResolutionWarning, match="float32 cannot compute the drift of u"):
        planned("du = -1e24 (u v) dt; dv = 0 dt", 1e-24, 1, 1, 4, 1)
