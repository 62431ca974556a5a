"""Networks, against SciPy's exponential and against the grid."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, sparse
from scipy.sparse.linalg import expm_multiply

import jaxlte as lte
from tests.support.statistics import TOLERANCE, assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, KEY = (0, math.inf), jax.random.key(0)
# A one-way loop, a node that only receives, and one that is cut off.
RATES = np.zeros((5, 5))
RATES[[0, 1, 2, 2], [1, 2, 0, 3]] = 1, 2, 0.5, 0.1
SIZES, NAMES = np.array([1, 2, 5, 0.5, 3]), tuple("abcde")
TOWNS = lte.Network(RATES, SIZES, NAMES)


def density_generator(rates, sizes):
    rates = sparse.csr_array(rates)
    moving = rates.T - sparse.diags_array(rates.sum(axis=1))
    return sparse.diags_array(1 / sizes) @ moving @ sparse.diags_array(sizes)


def quiet(drift="0", params=None):
    return lte.CustomModel(drift, "u", HALF, 0.0, params)


def final(problem, t1, **more):
    return np.asarray(lte.simulate(problem, t1=t1, samples=1, key=KEY, **more).us[0, -1], float)


@pytest.mark.parametrize("scheme", ["strang", "matched2"])
def test_means_and_second_moments_on_a_directed_network(scheme, key):
    growth, start = np.array([0.3, 0, -0.4, 0.1, 0]), np.array([1, 0, 0, 0, 2.0])
    matrix, eye = density_generator(RATES, SIZES).toarray() + np.diag(growth), np.eye(5)

    def truth(sizes):
        feeding = np.einsum("ij,ik->ijk", eye, eye / sizes).reshape(25, 5)
        squares = np.kron(matrix, eye) + np.kron(eye, matrix)
        whole = np.block([[matrix, np.zeros((5, 25))], [feeding, squares]])
        return linalg.expm(whole) @ np.append(start, np.outer(start, start))

    model = lte.CustomModel("r u", "sqrt(u)", HALF, params={"r": growth})
    problem = lte.Problem(model, start, network=TOWNS)
    us = lte.simulate(problem, t1=1, dt=1 / 32, samples=20_000, scheme=scheme, key=key).us[:, 0]
    us = np.asarray(us, float)
    moments = np.hstack([us, (us[:, :, None] * us[:, None]).reshape(-1, 25)])
    mean, stderr = moments.mean(axis=0), moments.std(axis=0) / len(us) ** 0.5
    assert_within_error(mean, stderr, truth(SIZES))
    assert (abs(mean - truth(np.ones(5))) > TOLERANCE * stderr).any()


@pytest.mark.parametrize("transport", ["density", "share"])
@pytest.mark.parametrize("scheme", ["lte", "matched2"])
def test_a_large_network_with_hubs_follows_the_exponential(transport, scheme):
    random, count = np.random.default_rng(0), 1500
    sources, targets = random.integers(count, size=6000), (random.random(6000) ** 4 * count)
    entries = random.random(6000) / 8, (sources, targets.astype(int))
    rates = sparse.coo_array(entries, shape=(count, count))
    sizes = 1 + rates.sum(axis=0) * random.uniform(1, 2, count)
    start, matrix = random.random(count), density_generator(rates, sizes)
    if transport == "share":
        matrix = matrix - sparse.diags_array(matrix.sum(axis=1))
    problem = lte.Problem(quiet(), start, network=lte.Network(rates, sizes), transport=transport)
    u = final(problem, 2, scheme=scheme, dt=2 if scheme == "lte" else 1 / 32)
    np.testing.assert_allclose(u, expm_multiply(2 * matrix, start), rtol=5e-4)


def test_a_ring_as_a_network_is_the_periodic_grid(key):
    n, model = 8, lte.AllenCahn(0.5)
    start = 0.9 * np.sin(2 * np.pi * np.arange(n) / n)
    ring = lte.Network.from_edges([(k, (k + 1) % n, n**2) for k in range(n)], 1 / n, directed=False)
    spaces = {"network": ring}, {"boundary": lte.Periodic()}
    options = {"t1": 0.25, "dt": 1 / 64, "samples": 8, "scheme": "strang", "key": key}
    on_network = lte.simulate(lte.Problem(model, start, diffusivity=0.1, **spaces[0]), **options)
    on_grid = lte.simulate(lte.Problem(model, start, diffusivity=0.1, **spaces[1]), n=n, **options)
    np.testing.assert_allclose(on_network.us, on_grid.us, atol=1e-4)
    assert on_grid.us.std(axis=0).min() > 0.02


def test_a_far_node_is_reached_by_its_tiny_amount():
    chain = lte.Network(np.eye(12, k=1) / 100)
    u = final(lte.Problem(quiet(), np.eye(12)[0], network=chain), 1)
    poisson = [math.exp(-0.01) * 0.01**k / math.factorial(k) for k in range(11)]
    np.testing.assert_allclose(u[:11], poisson, rtol=1e-4)


@pytest.mark.parametrize("scheme", ["lte", "strang", "matched2"])
@pytest.mark.parametrize(
    ("drift", "values"), [("k - u", [0, 5, 0, 0, 1]), ("k u (1 - u/9)", [0.4, -0.3, 0.2, 0, 0.1])]
)
def test_the_default_step_is_right_at_each_node(drift, values, scheme):
    model, matrix = quiet(drift, {"k": np.array(values)}), density_generator(RATES, SIZES)

    def speed(t, u):
        return matrix @ u + (values - u if drift == "k - u" else values * u * (1 - u / 9))

    truth = integrate.solve_ivp(speed, (0, 10), np.ones(5), rtol=1e-8).y[:, -1]
    u = final(lte.Problem(model, 1, network=TOWNS), 10, scheme=scheme)
    np.testing.assert_allclose(u, truth, rtol=0.03)


@pytest.mark.parametrize("scheme", ["matched", "matched2"])
def test_the_default_step_follows_a_node_that_drains(scheme):
    problem = lte.Problem(quiet(), [1, 0], network=lte.Network([[0, 0.02], [0, 0]]))
    assert final(problem, 200, scheme=scheme)[0] == pytest.approx(math.exp(-4), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["lte", "strang", "matched2"])
def test_the_default_step_gives_an_island_its_variance(scheme, key):
    island = lte.Network.from_edges([(0, 1, 1e-9), (1, 0, 0.02)], [1e9, 50])
    model = lte.CustomModel("0", "sqrt(u (1 - u))", (0, 1))
    options = {"t1": 300, "samples": 20_000, "scheme": scheme, "key": key}
    squares = lte.expectation(
        lte.Problem(model, 0.5, network=island), lambda u: (u[1] - 0.5) ** 2, **options
    )
    wright = 0.25 / (1 + 2 * 50 * 0.02)
    assert_within_error(squares.mean, squares.stderr, wright, 0.03 * wright)


@pytest.mark.slow
def test_a_rate_of_0_has_its_derivative_and_a_tiny_one_its_effect(key):
    still = lte.Problem(quiet(), [1, 0], network=lte.Network.from_edges([(0, 1, 0)]))
    found = lte.gradient(still, lambda u: u[1], wrt="rates", samples=4, key=key)
    np.testing.assert_allclose(found.gradient["rates"], 1, rtol=1e-4)
    slow = lte.Network(sparse.coo_array(([1e-8], ([0], [1])), shape=(1100, 1100)))
    u = final(lte.Problem(quiet(), np.eye(1100)[0], network=slow), 10, dt=0.1)
    assert u[1] == pytest.approx(1e-7, rel=1e-4)


def test_values_by_name_species_and_files(key, tmp_path):
    model = lte.Coupled.parse(
        "dS = -b S I dt; dI = (b S I - I) dt + sqrt(I) dW",
        HALF,
        {"b": dict(zip("edcba", [1, 2, 3, 4, 5], strict=True))},
    )
    start = {"S": 1, "I": {"e": 0, "d": 0, "c": 0, "b": 0, "a": 0.5}}
    problem = lte.Problem(model, start, diffusivity={"S": 0, "I": 1}, network=TOWNS)
    solution = lte.simulate(problem, t1=1, samples=4, key=key, out=tmp_path / "run.nc")
    np.testing.assert_array_equal(problem.model.params["b"].values, [5, 4, 3, 2, 1])
    assert (solution["I"][..., 4] == 0).all() and (solution["S"][..., 0] < 1).all()
    loaded = lte.load(tmp_path / "run.nc")
    assert loaded.nodes == NAMES and loaded.to_xarray().u.dims[2:] == ("species", "node")
    np.testing.assert_array_equal(loaded["c"], solution.us[..., 2])
    np.testing.assert_allclose(lte.repeat(loaded).us, solution.us, atol=1e-5)
    more = lte.extend(loaded, t1=2, ts=[1, 2], key=key)
    assert more.nodes == NAMES and (more["S"][:, 1] <= more["S"][:, 0]).all()


def test_a_checkpoint_knows_its_network(tmp_path):
    def run(network):
        return final(lte.Problem(quiet(), 1, network=network), 1, dt=1, checkpoint=tmp_path / "c")

    np.testing.assert_array_equal(run(TOWNS), run(lte.Network(RATES, SIZES, NAMES)))
    for other in lte.Network(RATES.T, SIZES, NAMES), lte.Network(RATES, 2 * SIZES, NAMES):
        with pytest.raises(ValueError, match="network"):
            run(other)


@pytest.mark.slow
def test_the_gradient_by_the_rates_and_an_answer_to_a_tolerance(key):
    pair = lte.Network.from_edges([("from", "to", 1.0)])
    problem = lte.Problem(lte.CustomModel("0", "u", HALF, 0.1), [1, 0], network=pair)
    found = lte.gradient(problem, lambda u: u[1], wrt="rates", t1=1, samples=256, key=key)
    assert_within_error(found.gradient["rates"], found.gradient_stderr["rates"], math.exp(-1))
    answer = lte.solve(problem, lambda u, grid: grid.at(u, "to"), t1=1, tolerance=1e-3, key=key)
    assert answer.converged and abs(answer.mean - 1 + math.exp(-1)) <= answer.error


def test_repeated_edges_add_up_and_a_loop_does_nothing():
    network = lte.Network.from_edges([("a", "b", 1), ("b", "b", 7), ("a", "b", 2)])
    assert network.edges == [("a", "b")] and network.rates.tolist() == [3]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lte.Network(-RATES, names=NAMES), "from 'a' to 'b' is -1"),
        (lambda: lte.Network(np.where(RATES == 2, np.nan, RATES)), "from 1 to 2 is missing"),
        (lambda: lte.Network(RATES - np.diag(RATES.sum(axis=1))), "Set the diagonal to 0"),
        (lambda: lte.Network(RATES[1:]), "square matrix"),
        (lambda: lte.Network(RATES, SIZES - 0.5, NAMES), "size of the node 'd' is 0"),
        (lambda: lte.Network(RATES, names=list("abcda")), "'a' twice"),
        (lambda: lte.Problem(quiet(), {"A": 1}, network=TOWNS), "Did you mean 'a'"),
        (lambda: lte.Problem(quiet(), {"a": 1}, network=TOWNS), "leaves out the node 'b'"),
        (lambda: lte.Problem(quiet("k", {"k": np.ones(4)}), 1, network=TOWNS), "has 4 values"),
        (lambda: lte.Problem(quiet("k", {"k": np.ones(4)}), 1, lte.Neumann()), "only a network"),
        (lambda: final(lte.Problem(quiet("x"), 1, network=TOWNS), 1), "a network has none"),
        (
            lambda: final(lte.Problem(lte.SIS(), 0.5, network=TOWNS, transport="density"), 1),
            "at the node 'a', whose flows do not balance",
        ),
    ],
)
def test_a_faulty_network_is_refused_with_its_place(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "option",
    [
        {"boundary": lte.Neumann()},
        {"mask": "1"},
        {"velocity": 1},
        {"correlation": "1"},
        {"length": 2},
    ],
)
def test_what_belongs_to_a_grid_is_refused(option):
    with pytest.raises(ValueError, match=f"{min(option)} has no meaning on a network"):
        lte.Problem(quiet(), 1, network=TOWNS, **option)
