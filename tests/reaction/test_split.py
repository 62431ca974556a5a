"""The split reaction: its flow, its order, and when it is chosen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxlte as lte
from tests.support import kolmogorov
from tests.support.statistics import DRAWS, TOLERANCE, moment_score

pytestmark = pytest.mark.gpu

LOGISTIC, LINE = "u(1-u)", (-np.inf, np.inf)
RECOVERY = lte.CustomModel("3u(1-u) - k u", LOGISTIC, (0, 1), 1.5, {"k": 1.0})


@pytest.mark.parametrize(
    ("drift", "f", "diffusion", "bounds"),
    [
        ("3u(1-u) - u", lambda u: 3 * u * (1 - u) - u, LOGISTIC, (0, 1)),
        ("min(5u, 1 - u)", lambda u: np.minimum(5 * u, 1 - u), LOGISTIC, (0, 1)),
        ("sin(πu)", lambda u: np.sin(np.pi * u), "sin(πu)", (0, 1)),
        ("2000(0.1 - u^2)", lambda u: 2000 * (0.1 - u**2), LOGISTIC, (0, 1)),
        ("2 - 30u", lambda u: 2 - 30 * u, "u", (0, np.inf)),
        ("-u - 400u^2", lambda u: -u - 400 * u**2, "sqrt(u)", (0, np.inf)),
        ("u - 50u^3", lambda u: u - 50 * u**3, "1", LINE),
    ],
)
def test_without_noise_it_follows_the_ode(drift, f, diffusion, bounds, key):
    starts = np.array([0, 1e-20, 0.01, 0.3, 0.9, 1])
    model = lte.CustomModel(drift, diffusion, bounds, noise=0)
    solved = integrate.solve_ivp(
        lambda t, u: f(u), (0, 0.5), starts, "LSODA", rtol=1e-10, atol=1e-30
    )
    result = lte.sample_sde(model, starts, 0.5, key=key, dt=0.25)
    np.testing.assert_allclose(result, solved.y[:, -1], rtol=4e-4)


def test_a_drift_that_is_nan_on_the_bound_has_its_limit_there(key):
    gompertz, starts = (
        lte.CustomModel("-u log(u)", "sqrt(u)", (0, np.inf), 0),
        np.array([0, 0.01, 3]),
    )
    result = lte.sample_sde(gompertz, starts, 0.5, key=key, dt=0.25)
    np.testing.assert_allclose(result, starts ** np.exp(-0.5), rtol=4e-4)


@pytest.mark.parametrize("t", [1e-3, 1.5])
def test_the_quadratic_noise_against_its_closed_form(t, dtype, key):
    model = lte.CustomModel("0", LOGISTIC, (0, 1))
    logits = special.logit(
        np.asarray(lte.sample_sde(model, np.full(DRAWS, 0.3), t, key=key, dt=t), float)
    )

    def cdf(s, up):
        low, high = (stats.norm.cdf(s, special.logit(0.3) + d, t**0.5) for d in (-t / 2, t / 2))
        return up * high + (1 - up) * low

    assert (
        stats.kstest(logits, cdf, (0.3,)).pvalue
        > 1e-4
        > stats.kstest(logits, cdf, (9 if t < 1 else 0.35,)).pvalue
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "g"),
    [(LOGISTIC, lambda u: u * (1 - u)), ("sin(πu)/3", lambda u: np.sin(np.pi * u) / 3)],
)
@pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")
def test_short_steps_give_the_sdes_law_and_one_long_step_does_not(diffusion, g, key):
    model = lte.CustomModel("3u(1-u) - u", diffusion, (0, 1), 1.5)
    truth = kolmogorov.moments(lambda u: 3 * u * (1 - u) - u, g, (0, 1), 1.5, 0.2, 1.0)
    fine, coarse = (
        moment_score(
            np.asarray(lte.sample_sde(model, np.full(DRAWS, 0.2), 1.0, key=key, dt=dt), float),
            (0, 1),
            truth,
        )
        for dt in (1 / 32, 1)
    )
    assert fine < TOLERANCE < coarse / 4


@given(k=st.floats(0, 500), noise=st.floats(0, 30), dt=st.floats(1e-6, 1))
def test_draws_stay_inside(k, noise, dt):
    starts = jnp.array([0, 1, 1e-38, 1 - 2.0**-24, 0.5])
    draws = traced_step(k, noise, dt, starts)
    assert ((draws >= 0) & (draws <= 1)).all()


@jax.jit
def traced_step(k, noise, t, starts):
    model = lte.CustomModel("k (sin(πu) - u)", LOGISTIC, (0, 1), noise, {"k": k})
    return lte.sample_sde(model, starts, t, key=jax.random.key(0), dt=1.0)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (RECOVERY, "does not vanish at the bound u = 1"),
        (lte.CustomModel(LOGISTIC, "u^2(1-u)", (0, 1)), "f/g is unbounded"),
        (lte.CustomModel("u(1-u) abs(u-0.3)", LOGISTIC, (0, 1)), "not smooth"),
        (lte.CustomModel(LOGISTIC, "sqrt(u)", (0, np.inf)), "affine drift"),
        (lte.CustomModel("1 - u", "u", (0, np.inf)), "proportional"),
    ],
)
def test_exact_is_refused_with_its_reason_and_none_splits(model, reason, key):
    with pytest.raises(ValueError, match=f"{reason}.*Pass dt"):
        lte.sample_sde(model, 0.5, 1.0, key=key)
    system = lte.discretize(lte.Problem(model, 0.5, lte.Neumann()), n=4)
    assert system.reaction().kind == "split"


def test_results_record_the_reaction_and_repeat_it(key):
    options = {"n": 4, "t1": 0.25, "samples": 8, "key": key}
    split = lte.simulate(lte.presets.sis(), scheme=lte.LTE("split"), **options)
    assert (split.settings["scheme"], split.settings["reaction"]) == ("lte", "split")
    np.testing.assert_array_equal(lte.repeat(split).us, split.us)

    def traced(k, **more):
        model = lte.CustomModel("3u(1-u) - k u", LOGISTIC, (0, 1), 1.5, {"k": k})
        return lte.simulate(lte.Problem(model, 0.5), **options | more)

    assert jax.eval_shape(traced, 1.0).settings["reaction"] == "split"
    with pytest.raises(ValueError, match="reaction must be"):
        lte.Strang(reaction="fast")
    with pytest.raises(ValueError, match="no exact reaction"):
        traced(1.0, scheme=lte.Matched("exact"))


def test_a_traced_outward_drift_is_an_error_and_is_not_clipped():
    if jax.default_backend() == "cpu":
        with pytest.raises(Exception, match="point outward"):
            traced_step(-1e-3, 0.1, 0.01, jnp.full(5, 1.0)).block_until_ready()


def test_a_blow_up_gives_its_time(key):
    model = lte.CustomModel("u^2", "u", (0, np.inf), noise=0.001)
    with pytest.raises(RuntimeError, match=r"path \d blew up: by t = 0\.5[0-2]"):
        lte.simulate(
            lte.Problem(model, 2.0, lte.Periodic()), n=4, samples=4, scheme="matched", key=key
        )
    with pytest.raises(RuntimeError, match=r"by t = 0\.6"):
        lte.sample_sde(model, 1.9, 1.0, key=key, dt=0.1)
