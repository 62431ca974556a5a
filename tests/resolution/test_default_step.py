"""The default step resolves a problem, is not needlessly short, and says why it is what it is."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

import jaxlte as lte
from jaxlte._cli.main import run as command
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

HALF, LINE = (0, np.inf), (-np.inf, np.inf)
SCHEMES = ["lte", "strang", "matched", "em", "sem", "exp"]


def posed(drift, u0, length, noise=0, boundary=None, **more):
    model = lte.CustomModel(drift, "sqrt(u)", HALF, noise)
    return lte.Problem(model, u0, boundary or lte.Neumann(), length, **more)


def mean(problem, key, samples=2, **options):
    return lte.expectation(problem, jnp.mean, samples=samples, key=key, **options)


def advice(record, name):
    return float(re.search(rf"Pass {name}=([\d.e+-]*\d)", str(record[0].message))[1])


NOISY = {
    "line": (posed("u(1-u)", 0.5, 128, 1), {}, 0.75, 31),
    "plane": (posed("u(1-u)", 0.5, (20, 20), 1, diffusivity=0.6), {"n": 20}, 0.78, 118),
    "contact": (lte.presets.contact_process(), {}, 0.68, 214),
}


@pytest.mark.parametrize("scheme", ["lte", "matched"])
@pytest.mark.parametrize("case", NOISY)
def test_noise_and_a_curved_drift(case, scheme, key):
    problem, options, truth, needed = NOISY[case]
    estimate = mean(problem, key, 512, t1=20, scheme=scheme, **options)
    assert_within_error(estimate.mean, estimate.stderr, truth, 0.02 * truth)
    assert estimate.stats["steps"] <= 4 * needed


def test_the_schemes_own_step_would_fail_that_and_is_warned_of(key):
    problem, _, truth, _ = NOISY["line"]
    with pytest.warns(lte.ResolutionWarning, match="dt = 4 is too long") as record:
        assert mean(problem, key, 512, t1=20, dt=4).mean < 0.8 * truth
    assert record[0].filename == __file__
    better = mean(problem, key, 512, t1=20, dt=advice(record, "dt"))
    assert_within_error(better.mean, better.stderr, truth, 0.02 * truth)
    assert better.settings["dt_reason"] == "given"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_season_under_every_scheme(scheme, key):
    estimate = mean(posed("(0.1 + cos(2 pi t))u", 1, 64), key, n=4, t1=20, scheme=scheme)
    assert estimate.mean == pytest.approx(np.e**2, rel=0.03)


@pytest.mark.parametrize("scheme", ["lte", "matched"])
@pytest.mark.parametrize(
    ("drift", "t1", "truth"),
    [
        ("10(5 < t < 5.1)", 20, 1),
        ("1000(abs(t - 5.37) < 0.0005)", 20, 1),
        ("100exp(-((t - 5.37)/0.01)^2)", 20, np.pi**0.5),
        (lambda u, t: jnp.where(t % 1 < 0.1, 1.0, 0.0), 1000, 100),
        ("cos(2 pi t)u + (900.3 < t < 900.4)", 1000, 0.1 * np.exp(-0.126)),
    ],
    ids=["pulse", "short", "bump", "daily", "late"],
)
def test_pulses(drift, t1, truth, scheme, key):
    estimate = mean(posed(drift, 0, 500), key, n=4, t1=t1, scheme=scheme)
    assert estimate.mean == pytest.approx(truth, rel=0.03)
    assert estimate.settings["dt_reason"] in ("forcing", "trial")


def test_steps_are_laid_on_the_jumps(key):
    assert mean(posed("10(5 < t < 5.1)", 0, 500), key, n=4, t1=20).stats["steps"] == 200


def test_a_burst_of_noise_and_a_tide(key):
    burst = posed("0", 1, 4e3, noise="100(5 < t < 5.1)")
    squares = lte.expectation(burst, lambda u: u[2] ** 2, n=4, t1=20, key=key)
    assert_within_error(squares.mean, squares.stderr, 2)
    tide = posed("0", 0, 20, boundary=lte.Dirichlet("1 + cos(2 pi t)"))
    truth = integrate.quad(
        lambda t: (1 + np.cos(2 * np.pi * t)) * np.exp((t - 20) / 50) / 50, 0, 20
    )
    with pytest.warns(lte.ResolutionWarning, match="a layer"):  # the truth is that of this grid
        middle = lte.simulate(tide, n=2, t1=20, samples=1, key=key).us[0, 0, 1]
    assert middle == pytest.approx(truth[0], rel=0.03)


@pytest.mark.parametrize("ts", [[0.25, 0.5, 2], [0.33, 1.07], [0, 0.002, 2]])
def test_the_times_asked_for_are_saved(ts, key):
    sol = lte.simulate(posed("-u", 1, 64), t1=2, ts=ts, samples=1, key=key)
    np.testing.assert_allclose(sol.ts, ts, rtol=1e-6)
    np.testing.assert_allclose(sol.us[0, :, 0], np.exp(-np.array(ts)), rtol=1e-4)
    assert sol.settings["dt_reason"] == "saved times"
    with pytest.warns(lte.ResolutionWarning, match="saved times"):
        lte.simulate(posed("-u", 1, 64), t1=2, ts=ts, dt=1, samples=1, key=key)


def test_an_affine_drift_has_its_variance_resolved(key):
    problem = lte.Problem(lte.CustomModel("-u", "1", LINE), 0, lte.Periodic(), 64)
    squares = lte.expectation(problem, lambda u: (u**2).mean(), t1=5, samples=512, key=key)
    assert_within_error(squares.mean, squares.stderr, 1 / (2 * 5**0.5), 0.02 * 0.22)


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "em"])
@pytest.mark.parametrize("preset", ["allen_cahn", "nagumo", "sis"])
def test_the_papers_presets_keep_their_step(preset, scheme, key):
    problem, ratio = getattr(lte.presets, preset)(), 3 / 8 if scheme == "matched" else 1
    for n in (4, 5, 8, 64):
        steps = []

        def run(n=n, steps=steps):
            steps.append(lte.simulate(problem, n=n, scheme=scheme, key=key).stats["steps"])

        jax.eval_shape(run)
        assert steps == [np.ceil(n**2 / ratio)]


def test_repeat_extend_and_a_checkpoint_keep_the_step(key, tmp_path, monkeypatch):
    problem, options = NOISY["line"][0], {"t1": 4, "samples": 2, "key": key}
    first = lte.simulate(problem, checkpoint=tmp_path / "run", **options)
    monkeypatch.setattr("jaxlte._resolution.step_choice.AIM", 1e-3)
    assert lte.simulate(problem, **options).stats["steps"] > 2 * first.stats["steps"]
    for again in (lte.repeat(first), lte.simulate(problem, checkpoint=tmp_path / "run", **options)):
        assert again.settings == first.settings and (again.us == first.us).all()
    assert lte.extend(first, t1=12, key=key).settings["dt"] == pytest.approx(first.settings["dt"])


def test_a_run_that_needs_too_many_steps_says_so(key):
    with pytest.warns(lte.ResolutionWarning, match="the default dt.*unless you ask"):
        jax.eval_shape(lambda: mean(posed("u(1-u)", 0.5, 12_800, 10), key, t1=1e6).mean)


def test_discretize_and_sample_sde(key):
    assert 0.16 < lte.discretize(NOISY["line"][0], n=64).dt < 0.65
    model = lte.CustomModel("u(1-u)", "sqrt(u)", HALF)
    with pytest.warns(lte.ResolutionWarning, match="too long"):
        lte.sample_sde(model, np.ones(4), 8.0, dt=4, key=key)


def seasonal(amplitude, key, **options):
    model = lte.CustomModel("(0.1 + a cos(2 pi t))u", "u", HALF, 0, {"a": amplitude})
    problem = lte.Problem(model, 1, lte.Neumann(), 4)
    return mean(problem, key, n=4, t1=20, **options).mean[0]


def test_under_grad_the_numbers_are_known(key):
    value, slope = jax.value_and_grad(seasonal)(1.0, key)
    assert value == pytest.approx(np.e**2, rel=0.03) and abs(slope) < 0.1


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU can warn")
def test_traced_numbers_are_checked_when_they_turn_up(key):
    run = jax.jit(jax.vmap(lambda a: seasonal(a, key)))
    np.testing.assert_allclose(run(jnp.zeros(2)), np.e**2, rtol=1e-3)
    with pytest.warns(lte.ResolutionWarning, match="forcing.*before the traced") as record:
        run(jnp.array([0.0, 1.0])).block_until_ready()
    assert seasonal(1.0, key, dt=advice(record, "dt")) == pytest.approx(np.e**2, rel=0.03)


def test_what_is_known_shortens_a_traced_run(key):
    def run(u0, noise):
        return mean(posed("(0.1 + cos(2 pi t))u", u0, 64, noise), key, n=4, t1=20).mean[0]

    assert jax.jit(run)(2.0, 0.0) == pytest.approx(2 * np.e**2, rel=0.03)


def test_where_nothing_can_warn_the_result_is_nan(key):
    mesh, whole = jax.make_mesh((1,), ("one",)), jax.sharding.PartitionSpec()

    def run(noise):
        return mean(posed("-u^2", 1, 4, noise), key, n=4, t1=20).mean

    sharded = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=whole, out_specs=whole))
    assert np.isfinite(sharded(0.01)) and np.isnan(sharded(3.0))


def test_the_command_line_says_why_and_warns_in_one_line(capsys):
    arguments = ["simulate", "contact-process", "--t1", "5", "--samples", "2"]
    assert command(arguments) == 0
    shown = capsys.readouterr()
    assert "set by the noise" in shown.out and "warning" not in shown.err
    assert command([*arguments, "--dt", "1"]) == 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "dt" in line]
    assert line.startswith("jaxlte: warning: dt = 1 is too long")


@pytest.mark.filterwarnings("ignore:the drift varies in space")  # the truth is on the same nodes
@pytest.mark.parametrize("scheme", ["lte", "matched"])
@pytest.mark.parametrize(("period", "death", "t1"), [(8, 0.45, 100), (16, 0.7, 30)])
def test_persistence_on_patchy_ground(period, death, t1, scheme, key):
    problem = posed(f"(cos(2 pi x/{period}) - {death})u", 1, 32, boundary=lte.Periodic())
    ring = np.roll(np.eye(32), 1, axis=0)
    rates = ring + ring.T + np.diag(np.cos(2 * np.pi * np.arange(32) / period) - death - 2)
    truth = linalg.expm(t1 * rates).sum() / 32
    assert mean(problem, key, n=32, t1=t1, scheme=scheme).mean == pytest.approx(truth, rel=0.03)


def test_growth_that_balances_the_loss_through_the_walls(key):
    problem = posed("0.1u", "sin(pi x/10)", 10, boundary=lte.Dirichlet(0))
    middle = lte.simulate(problem, n=10, t1=200, scheme="matched", samples=1, key=key).us[0, 0, 5]
    assert middle == pytest.approx(np.exp(200 * (0.1 - 4 * np.sin(np.pi / 20) ** 2)), rel=0.03)


def test_faint_forcing_shortens_nothing(key):
    estimate = mean(posed("u(1-u) + 0.001sin(1000t)u", 0.5, 4), key, n=4, t1=100)
    assert estimate.stats["steps"] == 100
