"""Noise that is correlated in space."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

import jaxlte as lte
from jaxlte._domains.domain import Domain
from jaxlte._random.covariance import covariances
from jaxlte._random.embedding import build_field
from jaxlte._random.gaussian import Circulant
from tests.support import cases
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("unoptimised")]

HALF_LINE, LINE = (0, np.inf), (-np.inf, np.inf)
ADDITIVE = lte.CustomModel("0", "1", LINE)


def matern(r, length, nu):
    s = np.sqrt(2 * nu) * np.maximum(r, 1e-30) / length
    return 2 ** (1 - nu) * s**nu * special.kv(nu, s) / special.gamma(nu)


def first_row(problem, n):
    """The covariance of the first node with all, as the sampler's own numbers imply it."""
    domain = Domain(problem, n)
    field = build_field(*covariances(domain))
    if not isinstance(field, Circulant):
        return (field.factor @ field.factor[0]).reshape(domain.space.shape), domain
    spectrum = field.roots**2 * 2 / np.prod(field.torus)
    row = np.fft.irfftn(spectrum, field.torus, range(spectrum.ndim))
    return row[tuple(map(slice, domain.space.shape))], domain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("correlation", "truth"),
    [
        (lte.Matern(0.1), lambda r: matern(r, 0.1, 1.5)),
        (lte.Matern(0.3, 0.8), lambda r: matern(r, 0.3, 0.8)),
        (lte.Matern(5.0, 0.5), lambda r: np.exp(-r / 5)),
        (lte.Matern(3.0, 2.5), lambda r: matern(r, 3, 2.5)),
        (lte.Matern(4.0, np.inf), lambda r: np.exp(-(r**2) / 32)),
        ("1", np.ones_like),
        ("sin(9r)/(9r)", lambda r: np.sinc(9 * r / np.pi)),
        (lambda r: np.exp(-4 * r) * np.cos(3 * r), lambda r: np.exp(-4 * r) * np.cos(3 * r)),
    ],
)
@pytest.mark.parametrize(("length", "n"), [(2.0, 16), (2.0, 900), ((2.0, 1.0), (96, 64))])
def test_walled_boxes_have_the_stated_covariance(correlation, truth, length, n):
    row, domain = first_row(
        lte.Problem(ADDITIVE, 0.0, lte.Neumann(), length, correlation=correlation), n
    )
    r = np.sqrt(sum(x**2 for x in domain.sites.coordinates.values()))
    np.testing.assert_allclose(row, truth(r), atol=3e-6)


@pytest.mark.parametrize("y", [lte.Periodic(), lte.Neumann()], ids=["torus", "channel"])
def test_periodic_axes_sum_their_images(y, float64):
    boundary = {"x": lte.Periodic(), "y": y}
    row, domain = first_row(
        lte.Problem(ADDITIVE, 0.0, boundary, (1.0, 0.7), correlation=lte.Matern(0.5, 0.5)), (30, 20)
    )
    x, up = domain.sites.coordinates.values()
    shifts = itertools.product(
        range(-25, 26), range(-35, 36) if isinstance(y, lte.Periodic) else [0]
    )
    total = sum(np.exp(-2 * np.hypot(x + i, up + 0.7 * j)) for i, j in shifts)
    np.testing.assert_allclose(row, total / total[0, 0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", [lte.Neumann(), lte.Periodic()], ids=["walls", "periodic"])
def test_drawn_fields_along_unequal_axes(boundary, key):
    problem = lte.Problem(ADDITIVE, 0.0, boundary, (4.0, 1.0), 1e-12, correlation=lte.Matern(0.3))
    options = {"n": (25, 20), "t1": 1, "dt": 1, "key": key}
    estimate = lte.expectation(problem, lambda u: u * u[0, 0], samples=20_000, **options)
    assert_within_error(estimate.mean[0], estimate.stderr[0], first_row(problem, (25, 20))[0])
    whole, cut = (
        lte.simulate(problem, samples=5, batch_size=size, **options).us for size in (5, 2)
    )
    np.testing.assert_allclose(whole, cut, atol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "calculus"), [("strang", "ito"), ("strang", "stratonovich"), ("exp", "stratonovich")]
)
def test_moments_under_linear_noise_obey_their_ode(scheme, calculus, key):
    model = lte.CustomModel("0", "u", HALF_LINE, noise="0.5 + x/2")
    problem = lte.Problem(
        model, "1 + x", lte.Neumann(), diffusivity=0.1, correlation="exp(-2r)", calculus=calculus
    )
    options = {"n": 4, "t1": 0.5, "dt": 1 / 128, "samples": 100_000, "scheme": scheme, "key": key}
    estimate = lte.expectation(problem, lambda u: (u, jnp.outer(u, u).ravel()), **options)
    x = np.linspace(0, 1, 5)
    noise, eye = 0.5 + x / 2, np.eye(5)
    single = 1.6 * cases.laplacian_matrix(4, "neumann") + (calculus != "ito") * np.diag(
        noise**2 / 2
    )
    pair = np.kron(single, eye) + np.kron(eye, single)
    pair += np.diag((np.outer(noise, noise) * np.exp(-2 * abs(x[:, None] - x))).ravel())
    truths = linalg.expm(single / 2) @ (1 + x), linalg.expm(pair / 2) @ np.kron(1 + x, 1 + x)
    for mean, stderr, truth in zip(estimate.mean, estimate.stderr, truths, strict=True):
        assert_within_error(mean[0], stderr[0], truth, 0.005 * truth * (scheme == "exp"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "inverse"),
    [("u(1-u)", special.logit), ("sin(πu)", lambda u: np.log(np.tan(np.pi * u / 2)) / np.pi)],
)
def test_one_brownian_motion_moves_every_node_along_g(diffusion, inverse, key):
    model = lte.CustomModel("0", diffusion, (0, 1), 0.3)
    options = {"n": 4, "t1": 1, "dt": 1 / 16, "samples": 20_000, "key": key}
    flat = {"u0": "0.2 + x/2", "boundary": lte.Neumann(), "diffusivity": 1e-12, "correlation": "1"}
    solution = lte.simulate(lte.Problem(model, calculus="stratonovich", **flat), **options)
    moved = inverse(np.asarray(solution.us[:, 0], float)) - inverse(np.asarray(solution.u0, float))
    assert np.ptp(moved, axis=1).max() < 1e-3
    assert_within_error(moved[:, 0].var(), 0.09 * np.sqrt(2 / 20_000), 0.09)
    ito = lte.expectation(lte.Problem(model, **flat), lambda u: u, **options)
    assert_within_error(ito.mean[0], ito.stderr[0], solution.u0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "n"), [("s u(1-u)", 4), ("sin(πu) exp(s u)", 4), ("s u(1-u)", 420)]
)
@pytest.mark.usefixtures("unoptimised")
def test_every_number_has_its_pathwise_derivative(diffusion, n, key, float64):
    def total(theta):
        model = lte.CustomModel("u(1-u)", diffusion, (0, 1), theta[0], {"s": theta[1]})
        problem = lte.Problem(
            model, 0.4, lte.Periodic(), 1.0, 1e-6, correlation=lte.Matern(theta[2], theta[3])
        )
        return jnp.sum(
            lte.simulate(problem, n=n, t1=0.02, dt=0.01, samples=2, key=key).us[..., :3] ** 3
        )

    theta, both = jnp.array([0.6, 0.8, 0.1, 1.2]), jax.jit(jax.value_and_grad(total))
    differences = [(both(theta + h)[0] - both(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(both(theta)[1], differences, rtol=1e-3)


@pytest.mark.slow
def test_calibrate_fits_the_correlation_length(key):
    def problem(length):
        return lte.Problem(ADDITIVE, 0.0, lte.Neumann(), 8.0, correlation=lte.Matern(length))

    def roughness(u):
        return jnp.mean(jnp.diff(u) ** 2)

    options = {"n": 8, "t1": 0.75, "scheme": "matched"}
    snapshots = lte.simulate(problem(1.5), samples=500, key=jax.random.key(1), **options).us
    fit = lte.calibrate(
        problem(0.8), roughness, wrt="correlation_length", snapshots=snapshots, key=key, **options
    )
    assert_within_error(fit.values["correlation_length"], fit.stderr["correlation_length"], 1.5)
    assert fit.stderr["correlation_length"] < 0.1


@pytest.mark.slow
def test_a_study_may_refine_a_plane(key):
    problem = lte.Problem(
        lte.AllenCahn(0.5), "0.8 cos(πx)", lte.Neumann(), (1, 1), correlation=lte.Matern(0.5)
    )
    options = {"t1": 3 / 32, "samples": 2048, "key": key, "test_functions": "u^2"}
    study = lte.weak_convergence(problem, levels=[2, 4], reference=8, schemes="matched", **options)
    assert study.rows[0]["final_error"] > 2 * study.rows[1]["final_error"] > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"correlation": "2exp(-r)"}, "is 2 at r = 0"),
        ({"correlation": "r < 0.3"}, "not a covariance"),
        ({"correlation": "exp(-(3r)^3)", "n": 64}, "not a covariance"),
        ({"correlation": 0.3}, "formula or function in r"),
        (
            {"correlation": "1", "model": lte.CustomModel("0", "sqrt(u)", HALF_LINE)},
            "square-root noise cannot",
        ),
        ({"calculus": "stratonovich"}, "needs a correlation: for white noise"),
    ],
)
def test_refusals(change, message):
    given = {"model": ADDITIVE, "u0": 0.5, "boundary": lte.Neumann(), "length": (1, 1)} | change
    n = given.pop("n", 8)
    with pytest.raises(ValueError, match=message):
        lte.discretize(lte.Problem(**given), n=n)
