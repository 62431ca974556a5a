import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from jaxlte._maps.grid import Axis
from jaxlte._transport.propagator import Propagator
from tests.support.cases import BOUNDARIES, laplacian_matrix

pytestmark = pytest.mark.gpu

apply = eqx.filter_jit(Propagator.__call__)


def build(n, kind, ratio, implicit=False, **options):
    options = {"at_most": ratio, "platform": "cpu"} | options
    return Propagator(Axis(n, kind, kind), np.float64(ratio), implicit=implicit, **options)


def truth(n, kind, ratio, implicit=False):
    step = ratio * laplacian_matrix(n, kind)
    return np.linalg.inv(np.eye(len(step)) - step) if implicit else linalg.expm(step)


@pytest.mark.parametrize("kind", BOUNDARIES)
@pytest.mark.parametrize(
    ("n", "ratio", "implicit"),
    [
        (2, 1, False),
        (5, 1, False),
        (5, 900, False),
        (64, 1.9, False),
        (64, 40, False),
        (5, 1, True),
        (5, 900, True),
    ],
)
def test_against_scipy(kind, n, ratio, implicit, float64):
    expected = truth(n, kind, ratio, implicit)
    matrix = apply(build(n, kind, ratio, implicit), np.eye(len(expected)))
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "implicit"), [("dirichlet", False), ("periodic", True)])
def test_a_traced_ratio_and_the_derivatives(kind, implicit):
    grid, rng = Axis(12, kind, kind), np.random.default_rng(0)
    u, weights = rng.random((2, grid.size, 3)).astype("float32")

    @jax.jit
    @lambda f: jax.value_and_grad(f, (0, 1))
    def objective(ratio, u):
        return jnp.sum(
            weights * Propagator(grid, ratio, at_most=None, platform="cpu", implicit=implicit)(u)
        )

    for ratio in (0.7, 9.0):
        value, (by_ratio, by_u) = objective(ratio, u)
        low, exact, high = (truth(12, kind, ratio + h, implicit) for h in (-1e-5, 0, 1e-5))
        assert value == pytest.approx(np.sum(weights * (exact @ u)), rel=1e-5)
        assert by_ratio == pytest.approx(np.sum(weights * ((high - low) @ u)) / 2e-5, abs=1e-5)
        np.testing.assert_allclose(by_u, exact.T @ weights, atol=1e-5)


@pytest.mark.parametrize("kind", BOUNDARIES)
@given(exponent=st.floats(-6, 5), seed=st.integers(0, 100))
def test_values_stay_in_their_range_and_constants_are_kept(kind, exponent, seed):
    rng, size = np.random.default_rng(seed), Axis(24, kind, kind).size
    lower, upper = np.float32([0.1, 0.7])
    edges = np.array([upper, np.nextafter(upper, lower), lower, np.nextafter(lower, upper)])
    u = np.concatenate([rng.choice(part, (size, 8)) for part in (edges, edges[:2], edges[:1])], 1)
    result = np.asarray(apply(build(24, kind, 10**exponent), u))
    assert ((result >= u.min(axis=0)) & (result <= u.max(axis=0))).all()


def test_a_long_step_on_a_fine_grid():
    n, dt = 1024, 0.25
    mode = np.sin(np.pi * np.arange(n + 1) / n)[:, None].astype("float32")
    decay = np.exp(-4 * n**2 * np.sin(np.pi / (2 * n)) ** 2 * dt)
    np.testing.assert_allclose(
        apply(build(n, "dirichlet", dt * n**2), mode), decay * mode, atol=1e-6
    )


def test_the_tiny_values_ahead_of_a_front_keep_their_digits():
    u = np.exp(-np.arange(65.0))[:, None] ** 0.5
    expected = (
        np.linalg.matrix_power(np.eye(65) + laplacian_matrix(64, "neumann") / 2**20, 2**20) @ u
    )
    np.testing.assert_allclose(apply(build(64, "neumann", 1), u.astype("float32")), expected, 2e-5)
    u = np.eye(65, 1, dtype="float32")
    assert 0 < apply(build(64, "dirichlet", 6), u)[40, 0] < 1e-15


def test_the_form_follows_the_platform():
    assert build(4096, "dirichlet", 1).dense is None
    assert build(256, "dirichlet", 4).band.repeats == 4
    assert build(256, "dirichlet", 4, platform="gpu").band is None
