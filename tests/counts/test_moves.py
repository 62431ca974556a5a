"""Individuals that move. In a linear system each cell's count is binomial or Poisson."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxlte as lte
from tests.support.master_equation import fit_score, law, score_against
from tests.support.statistics import TOLERANCE, assert_within_error

KEY, HALF = jax.random.key(36), (0, np.inf)
RATES = np.array([[0, 2, 0.1, 0.5], [0.3, 0, 0, 0], [0, 30, 0, 1], [0, 0, 0, 0]])


@pytest.mark.parametrize("dt", [None, 1.5])
def test_a_network_deals_out_a_multinomial_at_any_step(dt, dtype):
    sizes = np.array([10, 1, 3, 2.5])
    problem = lte.Problem(
        lte.Reactions("X -> : 0 X"), [5, 0, 0, 0], network=lte.Network(RATES, sizes)
    )
    found = np.asarray(lte.simulate(problem, t1=1.5, dt=dt, samples=20_000, key=KEY).counts)[
        :, 0, 0
    ]
    chances = linalg.expm(1.5 * (RATES - np.diag(RATES.sum(axis=1))))[0]
    assert (found.sum(axis=1) == 50).all()
    for node, chance in enumerate(chances):
        assert score_against(found[:, node], stats.binom(50, chance)) < TOLERANCE


@pytest.mark.parametrize(
    "space",
    [
        {"boundary": lte.Dirichlet(8, 0)},
        {"boundary": (lte.Neumann("6 t"), lte.Robin(2, 3)), "diffusivity": "0.5 + x / 4"},
        {"boundary": lte.Periodic(), "velocity": "3 cos(t)"},
        {"boundary": lte.Open(), "velocity": 2},
        {"boundary": lte.Neumann(), "length": (4, 4), "mask": "x + y < 6", "velocity": (1, 0)},
    ],
    ids=["held", "fed", "tide", "open", "masked"],
)
@pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")  # the truth is on the same nodes
def test_the_mean_is_that_of_the_equation_on_the_same_nodes(space):
    options, space = {"n": 4, "t1": 1, "ts": [0.5, 1], "key": KEY}, {"length": 4} | space
    smooth = lte.Problem(lte.CustomModel("3 - u", "u", HALF, 0), "8 + 4 x", **space)
    truth = lte.simulate(smooth, samples=1, dt=1e-3, scheme="strang", **options).us[0]
    problem = lte.Problem(lte.Reactions("-> X : 3; X -> : X"), "8 + 4 x", **space)
    found = np.asarray(lte.simulate(problem, samples=4000, **options).us)[:, :, 0]
    np.testing.assert_array_equal(np.isnan(found[0]), np.isnan(truth))
    found, truth = np.nan_to_num(found), np.nan_to_num(truth)
    assert_within_error(found.mean(axis=0), found.std(axis=0) / 4000**0.5, truth, 1e-5)


def test_what_a_wall_lets_in_is_poisson_at_any_step():
    model, wall = lte.Reactions("X -> : 0 X"), lte.Dirichlet(6)
    found = lte.simulate(lte.Problem(model, 0, wall, 4), n=4, t1=9, dt=9, samples=20_000, key=KEY)
    generator = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
    for node, mean in enumerate(6 - 6 * linalg.expm(9 * generator).sum(axis=1), 1):
        assert score_against(found.counts[:, 0, 0, node], stats.poisson(mean)) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["lte", "lte-split"])
def test_an_epidemic_in_two_towns_has_the_master_equations_law(scheme):
    def jumps(state):
        for here, there in (0, 1), (1, 0):
            s, i = state[here], state[2 + here]
            for rate, changes in (
                (s * i, {here: -1, 2 + here: 1}),
                (i, {2 + here: -1}),
                (2 * i, {2 + here: -1, 2 + there: 1}),
            ):
                yield rate, tuple(x + changes.get(k, 0) for k, x in enumerate(state))

    model, network = lte.Reactions("S + I -> 2 I : S I; I -> : I"), lte.Network([[0, 2], [2, 0]])
    start = {"S": [2, 4], "I": [1, 0]}
    problem = lte.Problem(model, start, diffusivity={"S": 0, "I": 1}, network=network)
    found = lte.simulate(problem, t1=2, samples=40_000, scheme=scheme, key=KEY).counts.reshape(
        -1, 4
    )
    (states, chances), code = law(jumps, (2, 4, 1, 0), 2), 8 ** np.arange(4)
    assert fit_score(np.asarray(found) @ code, states @ code, chances) < TOLERANCE


def test_moves_that_overfill_a_cell_are_an_error():
    network = lte.Network.from_edges([(k, 0, 50) for k in (1, 2, 3)])
    problem = lte.Problem(lte.Reactions("X -> : 0 X"), [0, 1.5e9, 1.5e9, 1.5e9], network=network)
    with pytest.raises(RuntimeError, match="more than 2,147,483,647"):
        lte.simulate(problem, dt=1, samples=2, key=KEY)
