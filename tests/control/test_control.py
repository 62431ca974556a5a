"""`expectation(control=True)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxlte as lte
from jaxlte._control import kicks
from jaxlte._control.cross_fit import CrossFit
from jaxlte._ensemble.loop import Carry
from tests.support import cases
from tests.support.statistics import TOLERANCE, assert_within_error

pytestmark = pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")

LAWS = {
    "additive": ("1", (-np.inf, np.inf)),
    "linear": ("5 - u", (-np.inf, 5)),
    "square-root": ("sqrt(u)", (0, np.inf)),
    "wright-fisher": ("sqrt(u(3 - u))", (0, 3)),
    "quadratic": ("u(3 - u)", (0, 3)),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_kick_and_its_excess_have_the_mean_zero(law, key):
    problem = lte.Problem(lte.CustomModel("0", *LAWS[law]), 1.0, lte.Periodic(), 3)
    noise = cases.noise_law(lte.discretize(problem, n=3, dt=0.2).reaction("split"))
    before = jnp.tile(jnp.array([[0.05], [1.0], [2.9]]), (1, 200_000))
    after = jax.jit(noise.__call__)(jax.random.split(key, 200_000), before)[0]
    change, excess = (
        np.asarray(after - before, float),
        np.asarray(noise.excess(before, after), float),
    )
    for values in change, excess:
        assert_within_error(values.mean(axis=1), stats.sem(values, axis=1), 0)
    assert np.corrcoef(change[1] ** 2, excess[1])[0, 1] > 0.7


def both(problem, fn, key, **options):
    """With the same paths, so they differ by the control's mean alone."""
    return (lte.expectation(problem, fn, key=key, control=c, **options) for c in (False, True))


def assert_same_mean(plain, controlled):
    jax.tree.map(assert_within_error, controlled.mean, plain.stderr, plain.mean)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("diffusion", "bounds", "scheme", "gain"),
    [
        (*LAWS["additive"], "exp", 100),
        (*LAWS["linear"], "lte", 20),
        (*LAWS["square-root"], "matched", 100),
        (*LAWS["wright-fisher"], "strang", 100),
        (*LAWS["quadratic"], "lte", 5),
        (*LAWS["quadratic"], "em", 4),
        ("sin(πu/3)", (0, 3), "matched2", 100),
        ("u + u^2/(1 + u)", (0, np.inf), "matched2", 10),
    ],
)
def test_every_law_and_scheme_keeps_its_mean(diffusion, bounds, scheme, gain, key):
    model = lte.CustomModel("u(1 - u/3)/2", diffusion, bounds, 0.4)
    problem = lte.Problem(model, "1 + sin(x)/2", (lte.Dirichlet(1), lte.Neumann()), 4)

    def fn(u):
        return {"square": u[3] ** 2, "pair": jnp.stack([u.mean(), jnp.sin(u[5])])}

    options = {"n": 8, "t1": 0.5, "ts": [0.25, 0.5], "samples": 40_000, "scheme": scheme}
    plain, controlled = both(problem, fn, key, **options)
    assert_same_mean(plain, controlled)
    assert (plain.stderr["square"] ** 2 > gain * controlled.stderr["square"] ** 2).all()


HEAT = lte.Problem(lte.CustomModel("0", "u", (0, np.inf)), 1.0, lte.Periodic())
OPTIONS = {"n": 8, "t1": 3 / 32, "scheme": "matched2"}


def exact_square():
    system = lte.discretize(HEAT, n=8, dt=1 / 192)
    step, half = (
        np.asarray(system.two_passes()(jnp.eye(8)), float),
        1 + np.expm1(1 / 48) * np.eye(8),
    )
    moments = np.ones((8, 8))
    for _ in range(18):
        moments = step @ (moments * half) @ step.T * half
    return moments[0, 0]


def scores(key, fn, samples, seeds):
    estimates = [
        lte.expectation(HEAT, fn, samples=samples, key=k, control=True, **OPTIONS)
        for k in jax.random.split(key, seeds)
    ]
    return np.array(
        [[np.ravel(x.mean)[0] - exact_square(), np.ravel(x.stderr)[0]] for x in estimates]
    )


def square(u):
    return u[0] ** 2


@pytest.mark.slow
@pytest.mark.parametrize("fn", [square, lambda u: jnp.tile(u**2, 9)], ids=["expansion", "tangent"])
def test_the_standard_error_is_honest_and_there_is_no_bias(fn, key):
    errors, stderrs = scores(key, fn, 400, 100).T
    assert abs(errors.mean()) < TOLERANCE * stats.sem(errors)
    assert errors.std() / np.sqrt(np.mean(stderrs**2)) == pytest.approx(1, abs=0.3)
    assert stderrs.mean() < (5e-4 if fn is square else 0.03)


def test_a_control_whose_mean_is_not_zero_is_seen(key, monkeypatch, request):
    # The loop's program would else be shared with the other tests.
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)

    def biased(before, change, excess):
        return right(before, change + 1e-4, excess)

    right = kicks.Kick
    monkeypatch.setattr(kicks, "Kick", biased)
    ((error, stderr),) = scores(key, lambda u: u[1] ** 2, 4000, 1)
    assert abs(error) > 2 * TOLERANCE * stderr


@pytest.mark.slow
def test_where_it_is_useless_it_loses_nothing(key):
    """The noiseless path stays at 1, while most paths die out."""
    model = lte.CustomModel("3u(1 - u)(u - 0.5)", "sqrt(u)", (0, np.inf), 2.0)
    problem, options = lte.Problem(model, 1.0, lte.Periodic(), 2), {"n": 4, "t1": 4, "dt": 0.05}

    def fn(u):
        return jnp.stack([(u == 0).all().astype(float), jnp.cos(40 * u[0]), u.max()])

    plain, controlled = both(problem, fn, key, samples=20_000, scheme="matched2", **options)
    assert_same_mean(plain, controlled)
    assert (controlled.stderr < 1.02 * plain.stderr).all()
    plain, controlled = both(
        problem, lambda u: u[0] > 1, key, samples=100, scheme="matched2", **options
    )
    assert (plain.mean, plain.stderr) == (controlled.mean, controlled.stderr)


def test_heavy_tails_do_not_mislead_few_paths(key):
    """The control of log u is a quadratic in a log-normal u."""
    problem = lte.Problem(lte.CustomModel("0", "u", (0, np.inf), 2.0), 1.0, lte.Periodic())
    options = {"n": 4, "t1": 0.25, "scheme": "matched2", "batch_size": 64}

    def logarithm(u):
        return jnp.log(u[2])

    truth = lte.expectation(problem, logarithm, key=key, samples=2**17, **options).mean[0]
    found = [
        lte.expectation(problem, logarithm, key=own, samples=128, control=True, **options)
        for own in jax.random.split(key, 100)
    ]
    assert sum(bool(abs(x.mean[0] - truth) > 1.96 * x.stderr[0]) for x in found) <= 12


def test_next_to_empty_ground_it_stays_tame(key):
    model = lte.CustomModel("0.02u", "sqrt(u)", (0, np.inf), 3.0)
    problem = lte.Problem(model, "400(x < 23)", lte.Neumann(), 300, 8.0)
    options = {"n": 64, "t1": 30, "samples": 12_000, "scheme": "matched2"}
    plain, controlled = both(problem, lambda u: u[1:].sum() ** 2, key, **options)
    assert_same_mean(plain, controlled)
    assert controlled.stderr < plain.stderr / 100


def test_a_whole_field_under_a_mask_with_correlated_noise(key):
    walls, noise = lte.Neumann(), {"correlation": lte.Matern(0.5), "calculus": "stratonovich"}
    problem = lte.Problem(
        lte.Nagumo(0.2, 0.3), "x/3 + 0.1", walls, (2, 1), mask="x + y < 2.6", **noise
    )
    options = {"n": (8, 4), "t1": 0.5, "ts": [0, 0.25, 0.5], "samples": 2000, "scheme": "matched2"}
    plain, controlled = both(problem, lambda u: u, key, **options)
    inside = np.asarray(plain.cells) > 0
    assert np.isnan(controlled.mean[:, ~inside]).all()
    assert_within_error(
        controlled.mean[:, inside], plain.stderr[:, inside], plain.mean[:, inside], 1e-6
    )
    assert (controlled.stderr[1:, inside] < plain.stderr[1:, inside] / 8).all()


def test_batches_checkpoints_and_a_target(key, tmp_path):
    def run(**more):
        return lte.expectation(HEAT, square, key=key, control=True, **OPTIONS, **more)

    whole = run(samples=400)
    for _ in range(2):
        parts = run(samples=400, batch_size=48, checkpoint=tmp_path)
        np.testing.assert_allclose(parts.mean, whole.mean, rtol=1e-6)
        np.testing.assert_allclose(parts.stderr, whole.stderr, rtol=1e-3)
    with pytest.raises(ValueError, match="other settings"):
        lte.expectation(
            HEAT, square, key=key, samples=400, batch_size=48, checkpoint=tmp_path, **OPTIONS
        )
    aimed = run(target_stderr=5e-5, batch_size=400)
    assert aimed.stderr <= 5e-5 and aimed.stats["samples"] < 50_000


def test_what_it_cannot_do(key):
    def opaque(u):
        return jax.pure_callback(
            np.sin, jax.ShapeDtypeStruct((), u.dtype), u[0], vmap_method="expand_dims"
        )

    options = OPTIONS | {"samples": 8, "control": True}
    with pytest.warns(UserWarning, match="control was left out"):
        lte.expectation(HEAT, opaque, key=key, **options)
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda key: lte.expectation(HEAT, square, key=key, **options).mean)(key)


@given(st.integers(0, 999), st.integers(1, 199), st.sampled_from([1e-18, 1.0, 1e15]))
def test_the_weights_are_those_of_the_other_half(seed, cut, scale):
    random = np.random.default_rng(seed)
    controls = random.normal(size=(2, 200))
    values = 7 + [1.3, 0.8] @ controls + 0.1 * random.normal(size=200)

    def fit(is_real):
        batch = Carry(np.arange(200), is_real, None, None, None)
        found = CrossFit.of(jnp.float32(scale * values), jnp.float32(scale * controls), batch)
        return jax.tree.map(lambda x: np.asarray(x, float), found)

    found, corrected = fit(np.arange(200) < cut).merged(fit(np.arange(200) >= cut)), []
    for own, other in (0, 1), (1, 0):
        design = np.c_[controls[:, other::2].T, np.ones(100)]
        weights = np.linalg.lstsq(design, values[other::2], rcond=None)[0][:2]
        corrected.extend(values[own::2] - weights @ controls[:, own::2])
    assert found.mean / scale == pytest.approx(np.mean(corrected), abs=1e-5)
    assert found.stderr / scale == pytest.approx(stats.sem(corrected), rel=1e-3)
