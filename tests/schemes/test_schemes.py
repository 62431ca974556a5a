import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxlte as lte
from jaxlte._core.tracing import enable_x64
from tests.support import cases
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.gpu

NO_DRIFT = lte.CustomModel("0", "u*(1-u)", (0, 1), noise=1.5)


@pytest.mark.parametrize("row", cases.SCHEME_ROWS[2:4], ids=cases.label)
def test_the_law_at_n_3(row, dtype, key):
    problem = lte.Problem(cases.model_of(row), row["u0"])
    options = cases.options_of(row)
    estimate = lte.expectation(problem, cases.observable, samples=10**6, key=key, **options)
    assert_within_error(estimate.mean, estimate.stderr, row["value"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.BOUNDARIES)
def test_without_drift_the_mean_diffuses_and_mass_is_a_martingale(kind, key):
    n, length, diffusivity, t1 = 6, 2.0, 0.5, 0.8
    problem = lte.Problem(NO_DRIFT, "0.1 + 0.2*x^2", cases.BOUNDARIES[kind], length, diffusivity)
    laplacian = cases.laplacian_matrix(n, kind) * diffusivity * (n / length) ** 2
    cells = np.ones(n) if kind == "periodic" else np.r_[0.5, np.ones(n - 1), 0.5]
    options = {"n": n, "t1": t1, "ts": [1e-9, t1], "samples": 50_000, "key": key}
    estimate = lte.expectation(problem, lambda u: (u, u @ cells), **options)
    u0 = np.asarray(estimate.u0, float)
    expected = [u0, linalg.expm(t1 * laplacian) @ u0]
    assert_within_error(estimate.mean[0], estimate.stderr[0], expected, rounding=1e-6)
    if kind != "dirichlet":
        assert_within_error(estimate.mean[1], estimate.stderr[1], cells @ u0, rounding=1e-6)


@pytest.mark.parametrize("scheme", ["lte", "exp"])
def test_noise_is_white_and_scaled_by_the_cell(scheme, key):
    model = lte.CustomModel("0", "sin(pi*u)/4", (0, 1))
    problem = lte.Problem(model, 0.5, lte.Neumann(), length=2, diffusivity=1e-9)
    paths, t1 = 40_000, 1e-3
    us = lte.simulate(problem, n=4, t1=t1, samples=paths, key=key, scheme=scheme).us[:, 0]
    scaled = (np.asarray(us) - 0.5) / np.sqrt(t1 / 16 / np.array([0.25, 0.5, 0.5, 0.5, 0.25]))
    assert_within_error(np.cov(scaled.T), np.sqrt((1 + np.eye(5)) / paths), np.eye(5), 3e-3)


@pytest.mark.slow
def test_the_midpoint_variance_converges(key):
    """Weak noise is nearly additive, and the limit is then a sum over sine modes."""
    noise, t1, paths = 0.1, 1 / 64, 8192
    problem = lte.Problem(lte.CustomModel("0", "u*(1-u)", (0, 1), noise), 0.5)
    rates = 2 * (np.pi * np.arange(1, 20_000, 2)) ** 2
    limit = (noise / 4) ** 2 * np.sum(-2 * np.expm1(-rates * t1) / rates)
    gaps = []
    for n in (16, 128):
        options = {"n": n, "t1": t1, "samples": paths, "key": key}
        estimate = lte.expectation(problem, lambda u: (u[len(u) // 2] - 0.5) ** 2, **options)
        gaps.append(1 - float(estimate.mean[0]) / limit)
        # The scheme's own variance: each step's noise, diffused over the steps that remain.
        modes, steps = np.arange(1, n, 2), np.arange(1, round(t1 * n**2) + 1)[:, None]
        kept = np.exp(-8 * np.sin(modes * np.pi / (2 * n)) ** 2 * steps)
        assert_within_error(
            estimate.mean, estimate.stderr, (noise / 4) ** 2 * 2 * kept.sum() / n**2
        )
    assert gaps[0] > 0.25 and abs(gaps[1]) < 0.1


@pytest.mark.slow
def test_float32_does_not_drift_on_a_fine_grid(key):
    def final():
        return np.asarray(
            lte.simulate(lte.presets.allen_cahn(0), n=1024, t1=1 / 64, samples=1, key=key).us
        )

    single = final()
    with enable_x64(True):
        double = final()
    assert (single.dtype, double.dtype) == ("float32", "float64")
    assert np.abs(single - double).max() < 2e-4 * np.abs(double).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:at this weak noise")
@pytest.mark.parametrize(("n", "steps"), [(2, (1e-7, 1.0)), (4096, (1e-7,)), (4096, (1.0,))])
@pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")
def test_extreme_settings_stay_inside(n, steps, key):
    starts = np.resize(np.float32([1, -1, 1 - 2.0**-24, 2.0**-24 - 1, 1]), n + 1)
    for dt in steps:
        for noise in (0, 0.1, 10):
            problem = lte.Problem(lte.AllenCahn(noise), starts, lte.Dirichlet(1, -1))
            us = lte.simulate(problem, n=n, t1=2 * dt, dt=dt, samples=1, key=key).us
            assert (np.abs(us) <= 1).all()


@pytest.mark.parametrize("kind", cases.BOUNDARIES)
@pytest.mark.parametrize("scheme", ["em", "sem", "exp"])
def test_euler_schemes_follow_their_formulas(scheme, kind, key):
    n, dt = 5, 0.01
    problem = lte.Problem(lte.Nagumo(noise=0), "0.2 + x/2", cases.BOUNDARIES[kind])
    solution = lte.simulate(problem, n=n, dt=dt, t1=2 * dt, samples=1, key=key, scheme=scheme)
    u, step = np.asarray(solution.u0, float), dt * n**2 * cases.laplacian_matrix(n, kind)
    for _ in range(2):
        reacted = u + dt * u * (1 - u) * (u - 0.25) * step.any(axis=1)
        u = {
            "em": reacted + step @ u,
            "sem": np.linalg.solve(np.eye(len(u)) - step, reacted),
            "exp": linalg.expm(step) @ reacted,
        }[scheme]
    np.testing.assert_allclose(solution.us[0, 0], u, atol=1e-6)


class OwnStrang(lte.Scheme):
    def step(self, system, key, u):
        return lte.Strang().step(system, key, u)


@pytest.mark.usefixtures("unoptimised")
def test_a_scheme_object_and_the_merged_half_steps(key):
    options = {"n": 4, "t1": 0.25, "samples": 8, "key": key, "ts": "all"}
    own, merged = (
        lte.simulate(lte.presets.sis(), scheme=s, **options) for s in (OwnStrang(), "strang")
    )
    np.testing.assert_allclose(own.us, merged.us, atol=1e-5)
    assert own.stats == merged.stats


@pytest.mark.usefixtures("unoptimised")
def test_a_step_can_be_called_directly(key):
    system, keys = lte.discretize(lte.presets.allen_cahn(), n=8), jax.random.split(key, 3)
    step = eqx.filter_jit(lte.LTE().step)
    together, tally = step(system, keys, jnp.tile(system.u0[:, None], (1, 3)))
    np.testing.assert_allclose(step(system, keys[1], system.u0)[0], together[:, 1], atol=1e-6)
    assert (tally.trials - tally.rejections == 7).all()
    with pytest.raises(ValueError, match="expectation"):
        jax.grad(lambda u: lte.LTE().step(system, key, u)[0][3])(system.u0)


class OwnLie(lte.BatchedScheme):
    reacts_once = True

    def build(self, lattice):
        return lattice.reaction(), lattice.heat()

    def advance(self, parts, keys, state, stage):
        u, tally = parts[0](keys, state)
        return parts[1](u), tally


def test_a_users_batched_scheme_is_the_same_program_as_ours(key):
    def program(scheme):
        options = {"n": 4, "samples": 8, "key": key, "scheme": scheme}
        slope = jax.grad(lambda x: lte.expectation(lte.presets.sis(x), jnp.mean, **options).mean[0])
        return re.findall(r"= ([a-z_]+)", str(jax.make_jaxpr(slope)(1.0)))

    assert program(OwnLie()) == program("lte")


def test_a_subclass_keeps_its_own_fields_and_step(key):
    class Damped(lte.LTE):
        factor: float

        def step(self, system, key, u):
            u, tally = super().step(system, key, u)
            return self.factor * u, tally

    options = {"n": 4, "t1": 1 / 16, "samples": 8, "key": key}
    own, ours = (lte.simulate(lte.presets.sis(), scheme=s, **options) for s in (Damped(0.5), "lte"))
    np.testing.assert_allclose(own.us, ours.us / 2, atol=1e-6)
