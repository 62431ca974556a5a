"""What cannot resolve a run is warned of, and a sound run is not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, LINE = (0, np.inf), (-np.inf, np.inf)


def posed(drift, u0, length, noise=0, boundary=None, **more):
    model = lte.CustomModel(drift, "sqrt(u)", HALF, noise)
    return lte.Problem(model, u0, boundary or lte.Neumann(), length, **more)


def prepare(problem, key, **options):
    jax.eval_shape(lambda: lte.simulate(problem, samples=1, key=key, **options).us)


@pytest.mark.parametrize(
    ("problem", "t1", "cause", "mass"),
    [
        (lte.Problem(lte.Nagumo(0.25, 0), "x < 100", lte.Neumann(), 500), 200, "a front", 170),
        (posed("0", "exp(-((x - 50.4) / 0.3)^2)", 100), 1, "u0 has a feature", 0.532),
        (posed("abs(x - 50.4) < 0.3", 0, 100), 1, "the drift has a feature", 0.6),
        (posed("-u", 0, 300, boundary=lte.Dirichlet(1)), 9, "a layer", 2),
    ],
    ids=["front", "patch", "source", "layer"],
)
def test_the_advised_grid_gives_the_right_answer(problem, t1, cause, mass, key):
    with pytest.warns(lte.ResolutionWarning, match=cause) as record:
        prepare(problem, key, t1=t1)
    n = int(re.search(r"Pass n=(\d+)", str(record[0].message))[1])
    sol = lte.simulate(problem, n=n, t1=t1, samples=1, key=key)
    assert (sol.us[0, 0] * sol.cells).sum() == pytest.approx(mass, rel=0.04)


@pytest.mark.parametrize("scheme", ["lte", "strang", "matched"])
@pytest.mark.parametrize("preset", lte.presets.__all__)
def test_no_preset_is_warned_of(preset, scheme, key):
    prepare(getattr(lte.presets, preset)(), key, t1=10, scheme=scheme)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (posed("u(1-u)", "0.5 + 0.1sin(x/50)", 500), {"t1": 20}),
        (posed("u(1-u)", "x < 8", (64, 64), 1), {"t1": 5, "n": 16}),
        (posed("0", "x == 50", 100), {"n": 50}),
        (posed("u(1-u)", 0.5, 1, 0.3), {"scheme": "matched", "n": 16, "dt": 1e-4}),
        (posed("-1e6(x > 0.9)u", 1, 1), {"n": 128, "t1": 0.1}),
        (posed("u(1-u)", "0.5 + 0.5cos(2 pi x/1000)", 1000), {"t1": 100}),
        (posed("0", lambda x: jnp.exp(-x * x) / jnp.exp(-x * x).sum(), 8), {"n": 16}),
        (posed("0", lambda x: jnp.zeros_like(x).at[8].set(16.0), 1), {"n": 16}),
    ],
)
def test_sound_runs_are_not_warned_of(problem, options, key):
    prepare(problem, key, **options)


@pytest.mark.parametrize(
    ("drift", "u0"), [("4e-13u^4/(1e-48 + u^4) - 0.2u", 1e-12), ("2e8(1 - exp(-u/1e8)) - u", 1)]
)
def test_a_drift_that_float32_cannot_compute(drift, u0, key):
    with pytest.warns(lte.ResolutionWarning, match="float32 cannot compute"):
        prepare(posed(drift, u0, 1), key, n=4, t1=2)


@pytest.mark.slow
def test_passages_whose_scale_only_the_noise_sets(key):
    # The mean of the field is a Brownian motion of unit variance, which leaves (-1, 1) at 1.
    model = lte.CustomModel("0", "1", LINE, 10)
    problem = lte.Problem(model, 0, lte.Periodic(), 100)
    options = {"n": 2, "t1": 12, "samples": 8192, "key": key}

    def has_left(u):
        return abs(u.mean()) > 1

    passage = lte.first_passage(problem, has_left, **options)
    assert_within_error(passage.mean(), np.std(passage.times) / 90, 1, 0.02)
    assert passage.settings["dt_reason"] == "passage"
    with pytest.warns(lte.ResolutionWarning, match="seen late"):
        assert lte.first_passage(problem, has_left, dt=0.05, **options).mean() > 1.2


def test_extinction_needs_few_steps(key):
    # The total is a Feller diffusion from 1, which is extinct by t with the chance exp(-2 / t).
    problem = posed("0", 0.01, 100, 1, lte.Periodic())
    passage = lte.first_passage(problem, lambda u: (u == 0).all(), n=2, t1=8, key=key)
    assert_within_error(passage.survival(2.0), 0.01, 1 - np.exp(-1))
    assert 64 <= passage.stats["steps"] <= 512


def test_a_condition_that_a_mask_settles(key):
    problem, options = posed("0", 0.01, 1, 1, mask="x < 0.6"), {"n": 4, "samples": 64, "key": key}
    with pytest.warns(lte.ResolutionWarning, match="never met.*mask"):
        lte.first_passage(problem, lambda u: (u == 0).all(), **options)
    passage = lte.first_passage(problem, lambda u: ((u == 0) | jnp.isnan(u)).all(), **options)
    assert np.isfinite(passage.quantile())


def test_a_brief_passage_is_found(key):
    problem = posed("0", "100(x == 4)", 16)
    passage = lte.first_passage(problem, lambda u: u[5] > 21.6, n=16, t1=100, samples=1, key=key)
    assert passage.mean() == pytest.approx(0.615, rel=0.03)


def test_a_front_on_slow_ground(key):
    problem = lte.Problem(lte.Nagumo(0.25, 0), "x < 20", lte.Neumann(), 100, "0.02 + 3(x > 60)")
    with pytest.warns(lte.ResolutionWarning, match="a front"):
        prepare(problem, key, n=100, t1=300)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (posed("(0.4(abs(x - 50) < 1.7) - 0.2)u - u^2/1000", 10, 100), "the drift has"),
        (posed("-0.01u", "1000 exp(-((x - 50) / 0.7)^2)", 100), "u0 has"),
        (posed("0", "x < 50", 100, mask="abs(x - 51) > 0.5"), "the mask has"),
        (posed("0", "x < 50", 100, diffusivity="10 - 9.99(abs(x - 21) < 0.25)"), "diffusivity"),
        (posed("0", 0, 0.1, boundary=lte.Dirichlet(100), diffusivity=1e-9), "a layer"),
    ],
)
def test_what_falls_between_the_nodes(problem, cause, key):
    with pytest.warns(lte.ResolutionWarning, match=cause):
        prepare(problem, key, t1=200)
