"""The axes together: every pair of choices occurs in some case."""

import itertools
import random
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._core.tracing import enable_x64
from tests.support.statistics import assert_within_error

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    # On a ring of three nodes, all that the mask leaves out lies between two of them.
    pytest.mark.filterwarnings("ignore:the mask has a fence"),
]

LAWS = {
    "additive": ("1", (-np.inf, np.inf)),
    "linear": ("u", (0, np.inf)),
    "square-root": ("sqrt(u)", (0, np.inf)),
    "wright-fisher": ("sqrt(u(1-u))", (0, 1)),
    "quadratic": ("u(1-u)", (0, 1)),
    "tabulated": ("sin(πu)/3", (0, 1)),
}
AXES = {
    "dimension": (1, 2, 3),
    "boundary": ("dirichlet", "neumann", "periodic", "faces"),
    "mask": (None, "x < 1.7"),
    "coefficient": ("constant", "formula", "seasonal", "map", "fine-maps-in-time"),
    "law": tuple(LAWS),
    "correlation": (None, "matern"),
    "scheme": ("lte", "strang", "matched", "matched2", "sem"),
    "precision": ("float32", "float64"),
    "call": (
        "simulate",
        "observe",
        "expectation",
        "control",
        "first_passage",
        "extend",
        "gradient",
    ),
}
MANUAL = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")


def refusal(case):
    if case["law"] in ("square-root", "wright-fisher"):
        if case["correlation"]:
            return "noise cannot be correlated"
        if case["call"] == "gradient":
            return "noise has no unbiased derivative"
    return None


def pairs_in(case):
    """A refused case runs nothing, so it covers only the pair that it is refused for."""
    if refusal(case):
        other = "correlation" if case["correlation"] else "call"
        return {frozenset((name, case[name]) for name in ("law", other))}
    return set(map(frozenset, itertools.combinations(case.items(), 2)))


def cover():
    choices = [(name, value) for name, values in AXES.items() for value in values]
    left = {frozenset((a, b)) for a, b in itertools.combinations(choices, 2) if a[0] != b[0]}
    rng, cases = random.Random(0), []
    while left:
        wanted = dict(min(left, key=lambda pair: sorted(map(str, pair))))
        tries = ({k: rng.choice(v) for k, v in AXES.items()} | wanted for _ in range(150))
        cases.append(max(tries, key=lambda case: len(pairs_in(case) & left)))
        left -= pairs_in(cases[-1])
    return cases


def problem_of(case):
    ndim, (diffusion, bounds) = case["dimension"], LAWS[case["law"]]
    values = lte.Gridded(np.random.default_rng(0).uniform(0.5, 1, (2,) * ndim))
    frames = np.random.default_rng(1).uniform(0.5, 1, (3, *(8,) * ndim))
    stack = lte.Gridded(frames, times=[0, 0.3, 0.8])
    rate, noise, diffusivity, params = {
        "constant": ("k", 0.8, 1.0, {}),
        "formula": ("k cos(x)", "0.4x", "1/(1 + x)", {}),
        "seasonal": ("k sin(5t)", "abs(cos(9t))", 1.0, {}),
        "map": ("k r", values, values, {"r": values}),
        "fine-maps-in-time": ("k r", stack, frames[0], {"r": stack}),
    }[case["coefficient"]]
    faces = {
        "x-": lte.Dirichlet("sin(3t)^2"),
        "x+": lte.Robin(2.0, 0.3),
        "y": lte.Periodic(),
        "z": lte.Neumann(),
    }
    boundary = {
        "dirichlet": lte.Dirichlet(0.0, 0.9),
        "neumann": lte.Neumann(),
        "periodic": lte.Periodic(),
        "faces": dict(list(faces.items())[: ndim + 1]),
    }[case["boundary"]]
    return lte.Problem(
        lte.CustomModel(f"{rate} u(1-u)", diffusion, bounds, noise, params | {"k": 0.5}),
        "0.2 + x/4",
        boundary,
        (2.0,) * ndim,
        diffusivity,
        mask=case["mask"],
        correlation=case["correlation"] and lte.Matern(0.7),
    )


def check_call(call, problem, solution, options, folder):
    """Each call sees the paths that `simulate` stored."""
    us, node = np.asarray(solution.us), (1,) * np.size(problem.length)
    values = us[(..., *node)]
    if call == "observe":
        lte.observe(problem, lambda u: u[node], out=folder / "o.nc", **options)
        np.testing.assert_allclose(lte.load(folder / "o.nc").values, values, atol=1e-5)
    elif call == "expectation":
        lte.expectation(problem, lambda u: u, out=folder / "o.nc", **options)
        np.testing.assert_allclose(lte.load(folder / "o.nc").mean, us.mean(axis=0), atol=1e-5)
    elif call == "control":
        options = options | {"samples": 256, "batch_size": 128}
        plain, controlled = (
            lte.expectation(problem, lambda u: u[node], control=flag, **options)
            for flag in (False, True)
        )
        assert_within_error(controlled.mean, plain.stderr, plain.mean)
        assert (controlled.stderr < 0.9 * plain.stderr).all()
    elif call == "first_passage":
        lte.first_passage(problem, lambda u: u[node] > 0.45, out=folder / "o.nc", **options)
        expected = np.where(values > 0.45, np.asarray(solution.ts)[None], np.inf).min(axis=1)
        np.testing.assert_allclose(lte.load(folder / "o.nc").times, expected, rtol=1e-6)
    elif call == "extend":
        more = lte.extend(
            lte.load(folder / "run.nc"), t1=0.8, ts=[0.4, 0.8], key=options["key"], batch_size=2
        )
        np.testing.assert_allclose(more.us[:, 0], us[:, -1], atol=1e-6)
        assert not np.allclose(more.us[:, 1], us[:, -1], equal_nan=True)
    elif call == "gradient":
        result = lte.gradient(problem, lambda u: u[node], wrt="k", **options)
        np.testing.assert_allclose(result.mean, values.mean(axis=0), atol=1e-3)
        assert np.isfinite(result.gradient["k"]).all() and result.gradient["k"].all()


@pytest.mark.parametrize(
    "case", cover(), ids=lambda case: "-".join(str(v) for v in case.values() if v)
)
def test_a_case_runs_rightly_or_is_refused_as_the_manual_says(case, key, tmp_path):
    options = {
        "n": 3,
        "t1": 0.4,
        "dt": None if "matched" in case["scheme"] else 0.1,
        "ts": [0.2, 0.4],
    }
    options |= {"samples": 4, "batch_size": 2, "scheme": case["scheme"], "key": key}
    with enable_x64(case["precision"] == "float64"):
        if reason := refusal(case):
            assert reason in MANUAL
            with pytest.raises(ValueError, match=reason):
                lte.gradient(problem_of(case), jnp.nanmean, wrt="k", **options)
            return
        problem = problem_of(case)
        solution = lte.simulate(problem, out=tmp_path / "run.nc", **options)
        inside, (lower, upper) = solution.cells > 0, problem.model.bounds
        assert (
            np.isnan(solution.us[:, :, ~inside]).all()
            and np.isfinite(solution.us[:, :, inside]).all()
        )
        if case["scheme"] != "sem":
            assert lower <= np.nanmin(solution.us) and np.nanmax(solution.us) <= upper
        # The third path now shares its batch with padding, and no longer with the fourth.
        np.testing.assert_allclose(
            lte.simulate(problem, **options | {"samples": 3}).us, solution.us[:3], atol=1e-5
        )
        np.testing.assert_allclose(
            lte.repeat(lte.load(tmp_path / "run.nc")).us, solution.us, atol=1e-4
        )
        check_call(case["call"], problem, solution, options, tmp_path)
