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
    pytest.mark.usefixtures("untuned"),
    pytest.mark.filterwarnings("ignore:.*the mask has a fence"),
    pytest.mark.filterwarnings("ignore:.*the current adds a diffusivity"),
    pytest.mark.filterwarnings("ignore:.*dt = 0.1 is too long"),
    pytest.mark.filterwarnings("ignore:.*the current moves u as a share"),
    pytest.mark.slow,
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
    # A current comes with a diffusivity by axis, and among "faces" with open walls and an inflow.
    "movement": (None, "current", "network"),
    "mask": (None, "x < 1.7"),
    "coefficient": ("constant", "formula", "seasonal", "map", "fine-maps-in-time"),
    "law": tuple(LAWS),
    "species": (None, "shared", "transfer"),
    "correlation": (None, "matern"),
    "scheme": ("lte", "strang", "matched", "matched2", "sem"),
    "precision": ("float32", "float64"),
    # Every case also calls simulate.
    "call": (
        "scan",
        "observe",
        "expectation",
        "control",
        "first_passage",
        "extend",
        "gradient",
    ),
}
NOT_ON_A_NETWORK = {"dimension", "boundary", "mask", "correlation"}
MANUAL = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")


def refusal(case):
    if case["law"] in ("square-root", "wright-fisher"):
        if case.get("correlation"):
            return "noise cannot be correlated"
        if case["call"] == "gradient":
            return "noise has no unbiased derivative"
    return None


def pairs_in(case):
    """A refused case runs nothing, so it covers only the pair that it is refused for."""
    if refusal(case):
        other = "correlation" if case.get("correlation") else "call"
        return {frozenset((name, case[name]) for name in ("law", other))}
    return set(map(frozenset, itertools.combinations(case.items(), 2)))


def meaningful(case):
    is_network = case.get("movement") == "network"
    return {k: v for k, v in case.items() if not (is_network and k in NOT_ON_A_NETWORK)}


def cover():
    choices = [(name, value) for name, values in AXES.items() for value in values]
    pairs = itertools.combinations(choices, 2)
    left = {frozenset(pair) for pair in pairs if len(meaningful(dict(pair))) == 2}
    rng, cases = random.Random(0), []
    while left:
        wanted = dict(min(left, key=lambda pair: sorted(map(str, pair))))
        tries = ({k: rng.choice(v) for k, v in AXES.items()} | wanted for _ in range(400))
        tries = [case for case in map(meaningful, tries) if wanted.items() <= case.items()]
        cases.append(max(tries, key=lambda x: len(pairs_in(x) & left) - 2 * bool(x["species"])))
        left -= pairs_in(cases[-1])
    return cases


def coefficients_of(case):
    """A rate for the drift, the noise, the diffusivity, a velocity, and the rate's params."""
    random = np.random.default_rng(0)
    is_network, ndim = case["movement"] == "network", case.get("dimension", 1)
    values = random.uniform(0.5, 1, 4 if is_network else (2,) * ndim)
    values = values if is_network else lte.Gridded(values)
    frames = random.uniform(0.5, 1, (3, *(4 if is_network else 8,) * ndim))
    stack = lte.Gridded(frames, times=[0, 0.3, 0.8])
    in_space = ("k cos(x)", "0.4x", "1/(1 + x)", "cos(x)", {})
    return {
        "constant": ("k", 0.8, 1.0, 0.5, {}),
        "formula": ("k cos(r)", "0.4r", 1.0, None, {"r": values}) if is_network else in_space,
        "seasonal": ("k sin(5t)", "abs(cos(9t))", 1.0, "sin(3t)", {}),
        "map": ("k r", values, values, values, {"r": values}),
        "fine-maps-in-time": ("k r", stack, frames[0], stack, {"r": stack}),
    }[case["coefficient"]]


def boundary_of(case, bounds):
    faces = {
        "x-": lte.Dirichlet("sin(3t)^2"),
        "x+": lte.Robin(2.0, 0.3),
        "y": lte.Periodic(),
        "z": lte.Neumann(),
    }
    if case["movement"]:
        faces |= {"x+": lte.Open()} | ({} if bounds[1] == 1 else {"x-": lte.Neumann("t")})
    return {
        "dirichlet": lte.Dirichlet(0.0, 0.9),
        "neumann": lte.Neumann(),
        "periodic": lte.Periodic(),
        "faces": dict(list(faces.items())[: case["dimension"] + 1]),
    }[case["boundary"]]


def problem_of(case, k=0.5):
    ndim, (diffusion, bounds) = case.get("dimension"), LAWS[case["law"]]
    rate, noise, diffusivity, speed, params = coefficients_of(case)
    velocity = None
    if case["movement"] == "current":
        velocity = (speed, -0.3, 0)[:ndim]
        diffusivity = lte.ByAxis(*(diffusivity, 0.5, 0.7)[:ndim])
    model = lte.CustomModel(f"{rate} u(1-u)", diffusion, bounds, noise, params | {"k": k})
    if case["species"]:
        # The noise of u reads v, so the two noises do not commute.
        others = {"v": "-v w", "w": "v w"} if case["species"] == "transfer" else {"v": "v", "w": 1}
        model = lte.Coupled(
            {"u": f"{rate} u(1-u) w/(1 + w^2)", "v": "v (u - v)/(1 + u^2)", "w": "v - w"},
            [{"u": f"({diffusion}) (1 + tanh(v))/2"}, others],
            {"u": bounds, "v": (0, np.inf), "w": (0 if others["w"] != 1 else -np.inf, np.inf)},
            params | {"k": k},
            noise=noise,
        )
        diffusivity = {"u": diffusivity, "v": 0.3, "w": 0}
    if case["movement"] == "network":
        network = lte.Network(
            np.triu(np.ones((4, 4))) + np.eye(4, k=-3), [1, 2, 3, 2], list("abcd")
        )
        start = np.array([0.2, 0.4, 0.5, 0.7])
        return lte.Problem(model, start, diffusivity=diffusivity, network=network)
    return lte.Problem(
        model,
        "0.2 + x/4",
        boundary_of(case, bounds),
        (2.0,) * ndim,
        diffusivity,
        mask=case["mask"],
        correlation=case["correlation"] and lte.Matern(0.7),
        velocity=velocity,
    )


def check_call(case, problem, solution, options, folder):
    """Each call sees the paths that `simulate` stored, or their law."""
    call = case["call"]
    us, node = (
        np.asarray(solution.us),
        (0,) * bool(solution.species) + (1,) * np.size(problem.length),
    )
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
    elif call == "scan":
        options = options | {"samples": 256, "batch_size": 128}
        lte.scan(problem, lambda u: u[node], {"k": [-1, 1.5]}, out=folder / "o.nc", **options)
        found = lte.load(folder / "o.nc")
        for k, mean, stderr in zip(found.over["k"], found.mean, found.stderr, strict=True):
            alone = lte.expectation(problem_of(case, float(k)), lambda u: u[node], **options)
            assert_within_error(mean, np.hypot(stderr, alone.stderr), alone.mean)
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
        inside, bounds = solution.cells > 0, problem.model.bounds
        assert np.isnan(solution.us[..., ~inside]).all()
        assert np.isfinite(solution.us[..., inside]).all()
        for name in solution.species or [None] if case["scheme"] != "sem" else ():
            us, (lower, upper) = (solution[name], bounds[name]) if name else (solution.us, bounds)
            assert lower <= np.nanmin(us) and np.nanmax(us) <= upper
        # The third path now shares its batch with padding, and no longer with the fourth.
        np.testing.assert_allclose(
            lte.simulate(problem, **options | {"samples": 3}).us, solution.us[:3], atol=1e-5
        )
        np.testing.assert_allclose(
            lte.repeat(lte.load(tmp_path / "run.nc")).us, solution.us, atol=1e-4
        )
        check_call(case, problem, solution, options, tmp_path)
