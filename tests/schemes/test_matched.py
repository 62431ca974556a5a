import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from tests.support import cases, kolmogorov
from tests.support.statistics import TOLERANCE, assert_within_error

pytestmark = pytest.mark.gpu

T1 = 3 / 32
LINEAR = lte.CustomModel("0", "u", (0, np.inf))


def second_moments(n, boundary, ratio=3 / 8, model=LINEAR, u0=1.0):
    """E[u_i²] without sampling, from the product's stencil and the noise of its reaction."""
    steps = round(T1 * n * n / ratio)
    system = lte.discretize(lte.Problem(model, u0, boundary), n=n, dt=T1 / steps)
    stencil, u = np.asarray(system.stencil()(jnp.eye(len(system.xs)))), np.asarray(system.u0)
    tau = np.asarray(cases.noise_law(system.reaction("split", half=True)).root)[:, 0] ** 2
    moments, diagonal = np.outer(u, u), np.diag_indices(len(u))

    def react():
        own = moments[diagonal]
        # The laws' own second moments are tested by sampling in tests/noise.
        moments[diagonal] = own * np.exp(tau) if model is LINEAR else u - (u - own) * np.exp(-tau)

    for _ in range(steps):
        react()
        moments, u = stencil @ moments @ stencil.T, stencil @ u
        react()
    return moments[diagonal]


def test_the_error_on_a_ring_falls_with_the_square_of_dx(float64):
    errors = [second_moments(n, lte.Periodic())[0] / 1.1498029820 - 1 for n in (8, 16, 32, 64)]
    np.testing.assert_allclose(errors, [7.3e-4, 1.9e-4, 4.8e-5, 1.2e-5], rtol=0.03)


def order(place, *arguments, **options):
    values = [second_moments(n, *arguments, **options)[round(place * n)] for n in (16, 32, 64)]
    return np.log2((values[0] - values[1]) / (values[1] - values[2]))


@pytest.mark.slow
def test_the_order_under_each_boundary_and_where_it_fails(float64):
    drift = {"model": lte.CustomModel("0", "sqrt(u(1-u))", (0, 1)), "u0": 0.3}
    assert order(0.5, lte.Dirichlet(1.0)) == pytest.approx(2, abs=0.1)
    assert order(0.5, lte.Neumann()) == pytest.approx(2, abs=0.1)
    assert order(0.5, lte.Periodic(), **drift) == pytest.approx(2, abs=0.1)
    assert order(0.5, lte.Periodic(), ratio=1 / 4) == pytest.approx(1, abs=0.1)
    assert order(0, lte.Neumann()) < 1.8


@pytest.mark.parametrize("reaction", ["split", "exact"])
def test_sampled_paths_follow_that_recursion(reaction, key):
    problem, scheme = lte.Problem(LINEAR, 1.0, lte.Neumann()), lte.Matched(reaction)
    options = {"n": 8, "t1": T1, "ts": [0.02, T1], "samples": 200_000, "key": key}
    estimate = lte.expectation(problem, jnp.square, scheme=scheme, **options)
    assert_within_error(estimate.mean[1], estimate.stderr[1], second_moments(8, lte.Neumann()))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1, 2])
def test_a_coarse_grid_matches_a_fine_one_where_strang_does_not(noise, key):
    def run(n, scheme, samples):
        estimate = lte.expectation(
            lte.presets.allen_cahn(noise),
            lambda u: jnp.mean(u[n // 4 : n : n // 4] ** 2),
            n=n,
            t1=T1,
            samples=samples,
            scheme=scheme,
            key=jax.random.fold_in(key, n),
        )
        return estimate.mean[0], estimate.stderr[0]

    (fine, spread), matched, strang = (
        run(48, "matched", 60_000),
        run(16, "matched", 60_000),
        run(16, "strang", 60_000),
    )
    assert_within_error(matched[0], np.hypot(spread, matched[1]), fine)
    assert abs(strang[0] - fine) > 2 * TOLERANCE * np.hypot(spread, strang[1])


def test_the_law_at_n_3(key):
    u0, options = [0.2, 0.9, 0.3, 0.6], {"n": 3, "t1": 1 / 8, "samples": 10**6, "key": key}
    problem = lte.Problem(lte.Nagumo(0.25, 2.0), u0, lte.Dirichlet(0.2, 0.6))
    estimate = lte.expectation(problem, cases.observable, scheme="matched", dt=1 / 24, **options)
    coefficients = cases.coefficients({"model": "Nagumo", "gamma": 0.25})
    truth = kolmogorov.split_value(*coefficients, 2.0, u0, 1 / 24, 3)
    assert_within_error(estimate.mean, estimate.stderr, truth)


@pytest.mark.parametrize("kind", cases.BOUNDARIES)
def test_a_step_by_hand_is_the_stencil(kind, key):
    model = lte.CustomModel("0", "u(1-u)", (0, 1), 0)
    system = lte.discretize(lte.Problem(model, "x^2/2", cases.BOUNDARIES[kind]), n=4, dt=3 / 128)
    u, _ = eqx.filter_jit(lte.Matched().step)(system, key, system.u0)
    expected = system.u0 + 3 / 8 * cases.laplacian_matrix(4, kind) @ np.asarray(system.u0)
    np.testing.assert_allclose(u, expected, atol=1e-6)


def test_steps_that_break_the_bounds_or_the_order(key):
    starts = np.resize(np.float32([1, -0.3, 1, -1, 0.3, -1]), 9)
    problem = lte.Problem(lte.AllenCahn(5.0), starts, lte.Neumann())
    options = {"n": 8, "t1": 0.25, "samples": 500, "ts": "all", "scheme": "matched", "key": key}
    with pytest.raises(ValueError, match=r"above 1/2.*0\.00585938"):
        lte.simulate(problem, dt=1 / 120, **options)
    with pytest.warns(lte.ResolutionWarning, match="resolve the noise"):
        assert (np.abs(lte.simulate(problem, dt=1 / 128, **options).us) <= 1).all()


@pytest.mark.slow
def test_a_study_gives_each_scheme_its_own_step(key):
    options = {"levels": [4], "reference": 8, "t1": 0.125, "samples": 4096, "key": key}
    study = lte.weak_convergence(
        lte.presets.allen_cahn(), schemes=["exp", "matched"], test_functions="u^2", **options
    )
    assert [(row["steps"], row["times"]) for row in study.rows] == [(2, 2), (6, 2)]
    assert study.settings["reference_scheme"] == "matched"
    assert all(row["noise_floor"] > 0 for row in study.rows)
    assert study.rows[1]["final_error"] < study.rows[0]["final_error"] / 3
