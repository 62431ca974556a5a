"""Keys of params in u0, the diffusivity, the mask and the walls."""

import math
import shlex

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli.main import run
from jaxlte._domains.domain import Domain

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF_LINE, N, T = (0, math.inf), 8, 0.25
RUN = {"n": N, "t1": T, "key": jax.random.key(0), "samples": 4, "devices": 1}
XS = np.linspace(0, 1, N + 1)
CELLS = np.where(XS % 1 == 0, 0.5, 1) / N
RATE = (2 * N * math.sin(math.pi / 2 / N)) ** 2  # at which cos(πx) decays on this grid
PAIR = lte.Network.from_edges([("a", "b", 1.0)], directed=False)
RAIN = lte.Gridded(np.array([0.0, 4.0]), times=[0, 1])


def heat(noise=0.0, **params):
    return lte.CustomModel("0", "u", HALF_LINE, noise, params)


def final(problem, **options):
    return np.asarray(lte.simulate(problem, **RUN | options).us[0, -1])


def wave(a=0.5, D=0.2, q=0.0):
    """Its mass is 1 + q t. Without q, half the gap between its ends is a exp(-RATE D t)."""
    walls = lte.Neumann("q"), lte.Neumann()
    return lte.Problem(heat(a=a, D=D, q=q), "1 + a cos(πx)", walls, diffusivity="D")


def gap(u):
    return (u[0] - u[-1]) / 2


def mass(u):
    return u @ jnp.asarray(CELLS, u.dtype)


def test_a_wave_decays_as_its_keys_say():
    exact = 1 + 0.5 * math.exp(-RATE * 0.2 * T) * np.cos(np.pi * XS)
    np.testing.assert_allclose(final(wave()), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("inflow", "gained"), [("q", 3 * T), ("q t", 1.5 * T**2), ("q rain", 6 * T**2)]
)
def test_an_inflow_brings_its_mass(inflow, gained):
    walls = lte.Neumann(inflow), lte.Neumann()
    u = final(lte.Problem(heat(q=3.0, rain=RAIN), 1.0, walls))
    assert u @ CELLS == pytest.approx(1 + gained, rel=1e-5)


def test_walls_hold_the_steady_line():
    walls = lte.Dirichlet("a + x"), lte.Robin(1.0, "2 b")
    u = final(lte.Problem(heat(a=1.0, b=2.0), 1.0, walls), t1=8.0)
    np.testing.assert_allclose(u, 1 + 1.5 * XS, rtol=1e-4)


SLOPE = lte.Gridded(np.array([[1.0, 1.0], [2.0, 2.0]]))


def written():
    """Each builds a problem from `model` and `f`, which gives a formula or what it stands for."""
    closed, plane = lte.Neumann(), {"length": (1, 1), "correlation": lte.Matern(0.5)}
    return {
        "plane": lambda model, f: lte.Problem(
            model,
            f("k x y", "0.5 x y"),
            lte.Dirichlet(f("k", 0.5)),
            diffusivity=lte.ByAxis(f("k", 0.5), f("2 k", 1.0)),
            **plane,
        ),
        "mask": lambda model, f: lte.Problem(
            model, 1.0, closed, diffusivity=f("k + x", "0.5 + x"), mask=f("x < k", "x < 0.5")
        ),
        "maps": lambda model, f: lte.Problem(
            model,
            f("slope", SLOPE),
            lte.Dirichlet(f("slope", SLOPE)),
            diffusivity=f("k slope", "0.5 (1 + x)"),
            **plane,
        ),
        # A number that is 0 is no barrier to a current.
        "current": lambda model, f: lte.Problem(
            model, "1 + sin(2πx)", lte.Periodic(), diffusivity=f("k - 0.5", 0.0), velocity=0.01
        ),
    }


@pytest.mark.filterwarnings("ignore:on this grid the current adds")
@pytest.mark.parametrize("case", written())
def test_a_key_runs_as_what_it_stands_for(case):
    model, build = heat(0.2, k=0.5, **{"slope": SLOPE} if case == "maps" else {}), written()
    keyed, plain = (
        lte.simulate(build[case](model, lambda *both, k=k: both[k]), **RUN) for k in range(2)
    )
    assert keyed.settings["dt"] == pytest.approx(plain.settings["dt"])
    np.testing.assert_allclose(keyed.us, plain.us, rtol=1e-5)


def test_a_network_reads_keys():
    model = heat(a=2.0, D=0.3, seed={"b": 0.0, "a": 1.0})
    u = final(lte.Problem(model, "a seed", diffusivity="D", network=PAIR))
    np.testing.assert_allclose(u, 1 + math.exp(-0.6 * T) * np.array([1, -1]), rtol=1e-5)


def test_each_species_reads_keys():
    model = lte.Coupled.parse("a = 0.5; D = 0.2; q = 3\ndA = 0 dt\ndB = 0 dt", HALF_LINE)
    walls = {"A": lte.Neumann(), "B": lte.Neumann("q t")}
    problem = lte.Problem(model, {"A": "1 + a cos(πx)", "B": "2 a"}, walls, 1, {"A": "D", "B": "a"})
    first, second = final(problem)
    assert gap(first) == pytest.approx(0.5 * math.exp(-RATE * 0.2 * T), rel=1e-4)
    assert second @ CELLS == pytest.approx(1 + 3 * T**2, rel=1e-5)
    found = lte.gradient(problem, lambda u: mass(u[1]), wrt=["a", "q"], **RUN).gradient
    np.testing.assert_allclose([found["a"], found["q"]], [[2], [T**2]], rtol=1e-4)


def test_the_walls_of_a_pool_are_summed_at_the_times_of_a_key():
    pulse = lte.Gridded(np.array([0, 0, 0.9, 0, 0]), times=[0, 0.1001, 0.1002, 0.1003, 1])
    model = lte.Coupled.parse("dS = -S I dt\ndI = S I dt", (0, 1), {"pulse": pulse})
    walls = {"S": lte.Dirichlet("0.5 + t/9"), "I": lte.Dirichlet("pulse")}
    with pytest.raises(ValueError, match=r"in their boundary values they add up to 1\.41"):
        final(lte.Problem(model, 0.2, walls))


def test_solve_reads_keys():
    def end(u, grid):
        return grid.at(u, 0.0)

    answer = lte.solve(wave(), end, t1=T, tolerance=1e-3, key=RUN["key"], devices=1)
    exact = 1 + 0.5 * math.exp(-(math.pi**2) * 0.2 * T)
    assert answer.converged and abs(answer.mean[0] - exact) < 1e-3


def test_keys_are_scanned():
    a, D = np.array([0.25, 0.5]), np.array([0.1, 0.4])
    found = lte.scan(wave(), gap, {"a": a, "D": D}, **RUN).mean
    np.testing.assert_allclose(found[..., 0], np.outer(a, np.exp(-RATE * D * T)), rtol=1e-4)
    found = lte.scan(wave(), mass, {"q": [0, 2]}, **RUN).mean
    np.testing.assert_allclose(found[:, 0], [1, 1 + 2 * T], rtol=1e-5)


def test_derivatives_by_keys():
    both = lambda u: jnp.stack([gap(u), mass(u)])  # noqa: E731
    found = lte.gradient(wave(), both, wrt=["a", "D", "q"], **RUN).gradient
    decay = math.exp(-RATE * 0.2 * T)
    np.testing.assert_allclose(found["a"][0], [decay, 0], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(found["D"][0], [-0.5 * RATE * T * decay, 0], rtol=1e-4, atol=1e-5)
    assert found["q"][0, 1] == pytest.approx(T, rel=1e-4)


def test_traced_keys():
    def middle(keys):
        model = heat(**keys)
        problem = lte.Problem(model, "a", lte.Dirichlet("a + 0 t"), diffusivity="D (1 + x)")
        return lte.expectation(problem, lambda u: u[N // 2], dt=T / 4, **RUN).mean[0]

    value, slopes = jax.jit(jax.value_and_grad(middle))({"a": 2.0, "D": 0.1})
    np.testing.assert_allclose([value, slopes["a"], slopes["D"]], [2, 1, 0], atol=1e-4)


def test_a_traced_key_moves_the_mask_but_has_no_derivative():
    def problem(edge):
        return lte.Problem(heat(edge=edge, a=1.0), "a", lte.Neumann(), mask="x < edge")

    def total(edge):
        return lte.expectation(problem(edge), jnp.nansum, **RUN).mean[0]

    assert jax.jit(total)(0.45) == pytest.approx(4)
    with pytest.raises(ValueError, match="the mask reads edge"):
        jax.grad(total)(0.45)
    with pytest.raises(ValueError, match="the mask reads edge"):
        lte.scan(problem(0.45), jnp.nansum, {"edge": [0.3, 0.6]}, **RUN)
    found = lte.gradient(problem(0.45), jnp.nansum, wrt="a", **RUN).gradient
    assert found["a"][0] == pytest.approx(4, rel=1e-5)


@pytest.mark.slow
def test_keys_are_fitted():
    ts = np.array([T / 2, T])
    data = {"observed": 0.8 * np.exp(-RATE * 0.4 * ts), "observed_stderr": [0.01, 0.01], "ts": ts}
    fit = lte.calibrate(wave(), gap, wrt=["a", "D"], ranges={"D": HALF_LINE}, **data, **RUN)
    np.testing.assert_allclose([fit.values["a"], fit.values["D"]], [0.8, 0.4], rtol=0.03)


def test_results_and_checkpoints_keep_the_formulas(tmp_path):
    first = lte.simulate(wave(q=1.0), checkpoint=tmp_path / "run", out=tmp_path / "u.nc", **RUN)
    loaded = lte.load(tmp_path / "u.nc")
    assert loaded.problem.diffusivity.text == "D"
    np.testing.assert_array_equal(lte.repeat(loaded).us, first.us)
    later = lte.extend(loaded, t1=2 * T, key=RUN["key"])
    assert mass(later.us[0, -1]) == pytest.approx(1 + 2 * T, rel=1e-5)
    again = lte.simulate(wave(q=1.0), checkpoint=tmp_path / "run", **RUN)
    np.testing.assert_array_equal(again.us, first.us)
    with pytest.raises(ValueError, match="params differs"):
        lte.simulate(wave(q=2.0), checkpoint=tmp_path / "run", **RUN)


@pytest.mark.parametrize("model", ["--drift 0 --diffusion u --noise 0", "--equations model.txt"])
def test_the_command_line_reads_keys(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.txt").write_text("dA = 0 dt")
    line = (
        f"simulate {model} --bounds 0,inf --param a=2 --param D=0.2 --param q=3 --u0 'a + cos(πx)' "
        f"--diffusivity D --boundary inflow:q --n {N} --t1 {T} --samples 2 --quiet --out u.nc"
    )
    assert not run(shlex.split(line))
    assert mass(lte.load("u.nc").us[0, -1].ravel()) == pytest.approx(2 + 6 * T, rel=1e-5)


def test_no_key_hides_a_coordinate_or_a_constant():
    def problem(**params):
        walls = lte.Dirichlet("1 + t/e"), lte.Neumann("t")
        return lte.Problem(heat(**params), "e^(-x)", walls, diffusivity="1 + x", mask="x < 2")

    np.testing.assert_array_equal(final(problem(e=0.1, x=5.0, t=7.0)), final(problem(k=1.0)))


def test_a_key_may_have_a_name_that_the_coefficient_lacks():
    problem = lte.Problem(heat(t=2.0, y=3.0, floor=1.0), "t", lte.Dirichlet("y + floor"))
    np.testing.assert_array_equal(Domain(problem, 2).initial_field(), [4, 2, 4])


def test_a_problem_follows_new_params():
    problem = eqx.tree_at(lambda p: p.model.params["a"], wave(), np.array(1.0))
    assert gap(Domain(problem, N).initial_field()) == pytest.approx(1)


def test_a_thin_barrier_in_a_map_that_a_formula_reads_is_warned_of():
    fence = np.ones(200)
    fence[110:114] = 1e-3
    model = heat(D=1.0, ground=lte.Gridded(fence))
    with pytest.warns(UserWarning, match="the diffusivity has a feature"):
        final(lte.Problem(model, "x", lte.Neumann(), diffusivity="D ground"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"u0": "b"}, "u0: .*unknown name 'b'; the names here are a, e, rain, x"),
        ({"boundary": lte.Neumann("b")}, "inflow: .*unknown name 'b'"),
        ({"boundary": lte.Dirichlet("sinn(t)")}, "unknown function 'sinn'"),
        ({"u0": "a e"}, "e is both a key of params and a coordinate or constant"),
        ({"diffusivity": "rain"}, "diffusivity cannot change in time, but it reads rain"),
        ({"diffusivity": "-a"}, "diffusivity must be at least 0, got -2"),
        ({"boundary": lte.Neumann("-a")}, "the inflow at x- is -2"),
        ({"boundary": lte.Dirichlet("-a")}, "left Dirichlet boundary value is -2"),
        ({"boundary": lte.Dirichlet("0.5 - a rain")}, "left Dirichlet boundary value is -.*t = "),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        model = heat(a=2.0, e=0.1, rain=RAIN)
        final(lte.Problem(model, **{"u0": 1.0, "boundary": lte.Neumann()} | given))


def test_a_bare_array_is_no_key_for_a_formula():
    model = lte.CustomModel(lambda u, p: 0 * u, lambda u, p: u, HALF_LINE, params={"w": np.ones(9)})
    with pytest.raises(ValueError, match="u0 reads w, which must then be one number or Gridded"):
        lte.Problem(model, "w", lte.Neumann())
