"""Boxes in two and three dimensions, and their boundaries."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxlte as lte
from tests.support import cases
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("unoptimised")]

STILL = lte.CustomModel("0", "(1 - u^2)", (-1, 1), noise=0)
FELLER = lte.CustomModel("0", "sqrt(u)", (0, np.inf), noise=0.7)
MIXED = {"x-": lte.Dirichlet(0.0), "x+": lte.Neumann(), "y": lte.Periodic()}


def final(problem, key, **options):
    return lte.simulate(problem, samples=1, key=key, **options)


@pytest.mark.parametrize("scheme", ["strang", "matched", "em", "sem"])
def test_a_mode_decays_on_unequal_axes_under_mixed_faces(scheme, key):
    (nx, ny), (lx, ly), d, dt = (6, 8), (3.0, 2.0), 0.5, 1 / 32
    problem = lte.Problem(STILL, "sin(πx/6) cos(πy)", MIXED, (lx, ly), d)
    with warnings.catch_warnings(action="ignore"):
        solution = final(problem, key, n=(nx, ny), t1=8 * dt, dt=dt, scheme=scheme)
    a = 4 * d * dt * np.sin(np.pi / (4 * nx)) ** 2 * (nx / lx) ** 2
    b = 4 * d * dt * np.sin(np.pi / ny) ** 2 * (ny / ly) ** 2
    factor = {
        "strang": np.exp(-a - b),
        "matched": (1 - a) * (1 - b),
        "em": 1 - a - b,
        "sem": 1 / (1 + a + b),
    }
    assert solution.us.shape == (1, 1, 7, 8) and solution.cells.sum() == pytest.approx(6)
    np.testing.assert_allclose(solution.us[0, 0], factor[scheme] ** 8 * solution.u0, atol=2e-6)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_plain_box_in_three_dimensions(dt, float64):
    boundary = {"x": lte.Dirichlet(0.2, -0.5), "y": lte.Neumann(), "z": lte.Periodic()}
    u0 = np.random.default_rng(0).random((4, 5, 3))
    system = lte.discretize(lte.Problem(STILL, u0, boundary, (1, 2, 3)), n=(3, 4, 3), dt=dt)
    rates = [
        cases.laplacian_matrix(3, "dirichlet") * 9,
        cases.laplacian_matrix(4, "neumann") * 4,
        cases.laplacian_matrix(3, "periodic"),
    ]
    expected = np.einsum(
        "ai,bj,ck,ijk->abc", *(linalg.expm(float(system.dt) * m) for m in rates), system.u0
    )
    np.testing.assert_allclose(
        jax.jit(lambda u: system.diffuse(u))(system.u0), expected, atol=1e-13
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_series_is_the_exponential_and_has_its_derivatives(float64):
    boundary = {
        "x-": lte.Robin(3.0, "0.5y"),
        "x+": lte.Dirichlet(0.7),
        "y-": lte.Dirichlet("-x"),
        "y+": lte.Neumann(),
    }

    def system(d):
        return lte.discretize(lte.Problem(STILL, "0.3", boundary, (1, 1), d), n=3, dt=0.4)

    known = system(0.8)
    offset = known.laplacian(jnp.zeros((4, 4))).ravel()
    matrix = known.laplacian(jnp.eye(16).reshape(4, 4, 16)).reshape(16, 16) - offset[:, None]
    affine = np.block([[np.asarray(matrix), np.asarray(offset)[:, None]], [np.zeros(17)]])
    start = np.append(np.asarray(known.u0), 1)
    np.testing.assert_allclose(
        known.diffuse(known.u0).ravel(), (linalg.expm(0.4 * affine) @ start)[:16], atol=1e-13
    )
    np.testing.assert_allclose(
        known.diffuse_implicitly(known.u0).ravel(),
        np.linalg.solve(np.eye(17) - 0.4 * affine, start)[:16],
        atol=1e-13,
    )
    for name in ("diffuse", "diffuse_implicitly"):
        both = jax.jit(
            jax.value_and_grad(lambda d, name=name: getattr(system(d), name)(known.u0)[1, 2])
        )
        np.testing.assert_allclose(both(0.8)[0], getattr(known, name)(known.u0)[1, 2], 1e-10)
        difference = (both(0.8 + 1e-6)[0] - both(0.8 - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(both(0.8)[1], difference, 1e-5)


@pytest.mark.parametrize("scheme", ["lte", "matched"])
@pytest.mark.parametrize("rate", [2.0, 300.0])
def test_the_robin_steady_state(scheme, rate, key):
    problem = lte.Problem(STILL, 0.0, (lte.Dirichlet(1.0), lte.Robin(rate, -0.5)), diffusivity=0.5)
    solution = final(problem, key, n=8, t1=12, scheme=scheme)
    np.testing.assert_allclose(
        solution.us[0, 0], 1 - 1.5 * rate / (0.5 + rate) * solution.xs, atol=5e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["strang", "matched"])
def test_the_damped_wave_from_an_oscillating_end(scheme, key):
    wave = "exp(-x) sin(2t - x)"
    problem = lte.Problem(STILL, "exp(-x) sin(-x)", lte.Dirichlet(wave), length=4)
    solution = final(problem, key, n=64, t1=3, ts=[1, 3], scheme=scheme)
    x, t = np.asarray(solution.xs), np.asarray(solution.ts)[:, None]
    truth = np.exp(-x) * np.sin(2 * t - x)
    np.testing.assert_allclose(solution.us[0], truth, atol=2e-3)
    np.testing.assert_allclose(solution.us[0, :, 0], truth[:, 0], atol=2e-6)


@pytest.mark.parametrize(("length", "scheme"), [((2, 1), "lte"), ((2, 1, 1.5), "matched")])
def test_the_mass_under_square_root_noise(length, scheme, key):
    problem = lte.Problem(FELLER, "1 + x y", lte.Neumann(), length)
    cells = lte.discretize(problem, n=3).cells
    mass = 1.5 * np.prod(length)

    def moments(u):
        return jnp.array([(cells * u).sum(), ((cells * u).sum() - mass) ** 2])

    estimate = lte.expectation(
        problem, moments, n=3, t1=0.5, samples=20_000, scheme=scheme, key=key
    )
    assert_within_error(estimate.mean[0], estimate.stderr[0], [mass, 0.49 * 0.5 * mass])


def test_a_circular_droplet_shrinks_by_its_curvature(key):
    u0 = "tanh((12 - sqrt((x - 20)^2 + (y - 20)^2))/sqrt(2))"
    problem = lte.Problem(lte.AllenCahn(0), u0, lte.Neumann(), (40, 40))
    solution = final(problem, key, n=128, t1=30, ts=[5, 30], scheme="matched")
    areas = (np.asarray(solution.cells) * (1 + np.asarray(solution.us[0])) / 2).sum(axis=(1, 2))
    assert np.diff(areas) / np.diff(solution.ts) == pytest.approx(-2 * np.pi, rel=0.02)


@pytest.mark.slow
def test_a_noiseless_run_agrees_with_py_pde(key):
    pde = pytest.importorskip("pde")
    # Its cells' centres are the nodes of a periodic grid that is shifted by half a cell.
    grid = pde.CartesianGrid([(-0.25, 7.75), (-0.25, 5.75)], (16, 12), periodic=True)
    problem = lte.Problem(lte.AllenCahn(0), "0.3 + 0.6 sin(πx/4) cos(πy/3)", lte.Periodic(), (8, 6))
    ours = final(problem, key, n=(16, 12), t1=1, dt=0.01, scheme="strang")
    with warnings.catch_warnings(action="ignore"):
        start = pde.ScalarField(grid, np.asarray(ours.u0, float))
        theirs = pde.AllenCahnPDE().solve(
            start, 1, solver="scipy", rtol=1e-8, atol=1e-9, tracker=None, backend="numpy"
        )
    np.testing.assert_allclose(ours.us[0, 0], theirs.data, atol=2e-5)


@jax.jit
def corner_run(u0, rate):
    boundary = {
        "x-": lte.Dirichlet(1.0),
        "x+": lte.Robin(rate, -1.0),
        "y-": lte.Dirichlet("-cos(9t)"),
        "y+": lte.Robin(rate, 1.0),
    }
    problem = lte.Problem(lte.AllenCahn(3.0), u0, boundary, (1, 1))
    options = {"n": 4, "t1": 0.125, "ts": "all", "samples": 16, "key": jax.random.key(0)}
    return [lte.simulate(problem, scheme=s, **options).us for s in ("lte-split", "matched")]


@given(seed=st.integers(0, 100), rate=st.floats(0, 300))
def test_the_bounds_hold_at_edges_and_corners(seed, rate):
    u0 = np.random.default_rng(seed).choice(np.float32([-1, 1, 1 - 2.0**-24, -0.3]), (5, 5))
    assert all((np.abs(us) <= 1).all() for us in corner_run(u0, rate))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_gradient_in_two_dimensions(key):
    """Weak noise and a flat field: the mean follows the logistic equation."""
    problem = lte.Problem(
        lte.CustomModel("k u(1-u)", "u(1-u)", (0, 1), 0.01, {"k": 1.0}), 0.2, lte.Neumann(), (2, 2)
    )
    result = lte.gradient(
        problem, jnp.mean, wrt=("k", "u0"), n=2, t1=0.75, samples=64, scheme="matched", key=key
    )
    u = 1 / (1 + 4 * np.exp(-0.75))
    for name, truth in {"k": 0.75 * u * (1 - u), "u0": u * (1 - u) / 0.16}.items():
        assert_within_error(result.gradient[name], result.gradient_stderr[name], truth, 1e-4)


def test_evaluation_between_nodes(key):
    problem = lte.Problem(STILL, lambda x, y: x * (1 - y) / 2, lte.Neumann(), (2, 1))
    solution = final(problem, key, n=(4, 3), ts=[0], scheme="em")
    x, y = np.array([[0.3], [2.0]]), np.array([0.0, 0.45, 1.0])
    np.testing.assert_allclose(solution.evaluate(x, y)[0, 0], x * (1 - y) / 2, atol=1e-6)
    with pytest.raises(ValueError, match="needs the coordinates x, y"):
        solution.evaluate(0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boundary": {"x": lte.Neumann(), "y-": lte.Neumann()}}, r"leaves out the face y\+"),
        ({"boundary": MIXED | {"x-": lte.Periodic()}}, "only one face of x is periodic"),
        ({"boundary": MIXED | {"x": lte.Neumann()}}, "twice"),
        ({"boundary": MIXED | {"z": lte.Neumann()}}, "names 'z'"),
        ({"boundary": (lte.Neumann(), lte.Neumann())}, "pair"),
        ({"boundary": MIXED | {"x+": lte.Robin(1, 2)}}, r"x\+ Robin boundary value is 2"),
        (
            {"boundary": MIXED | {"x-": lte.Dirichlet("4 t y")}},
            r"x- Dirichlet.* at x = 0, y = 0.75, t = 0.34",
        ),
        ({"u0": np.zeros(5)}, r"\(nodes, nodes\)"),
        ({"u0": lambda x: x}, r"u0\(x, y\)"),
        ({"length": (1, 1, 1, 1)}, "one, two or three"),
        ({"n": (4, 4, 4)}, "n has 3 entries"),
        ({"n": 10**6}, "1000001 × 1000001 nodes needs .* GiB"),
    ],
)
def test_bad_arguments(change, message, key):
    given = {"u0": 0.0, "boundary": None, "length": (1, 1)} | change
    n = given.pop("n", 4)
    with pytest.raises(ValueError, match=message):
        final(lte.Problem(STILL, **given), key, n=n)


@pytest.mark.slow
def test_a_study_refines_the_time_but_not_a_lattice_model(key):
    problem = lte.Problem(lte.AllenCahn(1e-3), "0.5 cos(πx)", lte.Neumann(), (1, 1))
    options = {
        "t1": 0.25,
        "samples": 256,
        "key": key,
        "schemes": "sem",
        "reference_scheme": "sem",
        "test_functions": "u",
    }
    with pytest.raises(ValueError, match="lattice model"):
        lte.weak_convergence(problem, levels=[4], reference=8, **options)
    study = lte.weak_convergence(problem, levels=(8, 16), reference=256, fixed_n=(4, 2), **options)
    assert study.rows[0]["n"] == "4x2" and study.rows[0]["order"] == pytest.approx(1, abs=0.3)
