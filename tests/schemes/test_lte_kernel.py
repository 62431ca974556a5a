"""The Pallas kernel against XLA's steps. Without a card that takes it, a CPU runs its code."""

import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._core import compiler, mosaic
from jaxlte._core.mode import Mode
from jaxlte._ensemble import windows
from jaxlte._ensemble.eager import Runner
from jaxlte._ensemble.layout import Layout
from jaxlte._reaction import exact
from jaxlte._sampler.closed_form import ClosedFormSDE
from jaxlte._schemes import lte_kernel
from tests.support.imitated_gpu import HAS_REFERENCES, imitate_mosaic

pytestmark = [
    pytest.mark.skipif(not HAS_REFERENCES, reason="the kernel needs JAX's references"),
    pytest.mark.filterwarnings("ignore::UserWarning"),  # of grids that are coarse on purpose
]

WAVE = "0.5 + 0.4 sin(2πx)"
CASES = {
    "the paper's": (lte.presets.allen_cahn(), 64, 48),
    "many rejections": (lte.Problem(lte.Nagumo(0.25, 3.0), WAVE, lte.Periodic()), 5, 256),
    "substeps": (lte.Problem(lte.AllenCahn(0.2), WAVE, lte.Neumann(), length=4), 2, 256),
    "several chunks": (lte.Problem(lte.SIS(1.0), WAVE, lte.Periodic()), 300, 7),
    "several paths and chunks": (lte.Problem(lte.SIS(1.0), WAVE, lte.Periodic()), 45, 16),
    "the same between walls": (lte.presets.allen_cahn(), 64, 16),
    "a wall with a value": (lte.Problem(lte.SIS(1.0), WAVE, lte.Dirichlet(0.3)), 400, 4),
    "two nodes": (lte.Problem(lte.AllenCahn(1.0), "x", lte.Periodic()), 2, 64),
}


@pytest.fixture
def kernels(monkeypatch):
    """Grows by the choice of each run: a kernel, or None."""
    if not compiler.is_tuned_for(jax.devices()[0]):
        monkeypatch.setattr(Mode, "platform", property(lambda mode: "gpu"))
        imitate_mosaic(monkeypatch.setattr)
    chosen, choose = [], lte_kernel.LTEKernel.of
    monkeypatch.setattr(
        lte_kernel.LTEKernel, "of", lambda *given: chosen.append(choose(*given)) or chosen[-1]
    )
    return chosen


def run(problem, n, samples, steps=48, **options):
    dt = (np.ravel(problem.length)[0] / n) ** 2
    options = {"t1": steps * dt, "dt": dt, "key": jax.random.key(3), "devices": 1} | options
    return lte.simulate(problem, n=n, samples=samples, **options)


@pytest.mark.gpu
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (k != 1)) for k, name in enumerate(CASES)],
)
def test_it_takes_the_steps_that_xla_does(name, kernels, monkeypatch):
    is_shared = CASES[name][2] == 16
    if is_shared:
        monkeypatch.setattr(lte_kernel, "_ENOUGH_TEAMS", 1)
    ours = run(*CASES[name])
    assert is_shared == (kernels[-1].paths_in_team > 1 and len(kernels[-1].rows) > 1)
    monkeypatch.setattr(Layout, "takes_kernel_and_graphs", False)
    reference = run(*CASES[name])
    difference = np.asarray(ours.us) - np.asarray(reference.us)
    # Rounding can turn a rare decision. A dither that lost its sign moved the median by 1e-6.
    assert np.mean(np.abs(difference) > 1e-4) < 0.01
    assert abs(np.median(difference)) < 1e-7
    for count in ("trials", "rejections"):
        assert abs(ours.stats[count] - reference.stats[count]) <= reference.stats["rejections"] / 50


@pytest.mark.gpu
def test_the_bits_do_not_depend_on_launches_saves_or_teams(kernels, monkeypatch):
    problem, n, samples = CASES["many rejections"]
    whole = run(problem, n, samples)
    monkeypatch.setattr(lte_kernel, "_MOST_TRIALS", 25)
    cut = run(problem, n, samples, ts=np.array([0, 7, 7, 48]) / n**2, batch_size=3)
    assert kernels[1].most_steps == 5 and kernels[1].paths_in_team < kernels[0].paths_in_team
    np.testing.assert_array_equal(cut.us[:, -1], whole.us[:, -1])
    assert cut.stats == whole.stats and whole.stats["rejections"] > 100


@pytest.mark.gpu
@pytest.mark.slow
def test_a_first_passage_goes_on_in_smaller_batches(kernels, monkeypatch):
    problem = lte.Problem(lte.Nagumo(0.25, 2.0), 0.5, lte.Periodic())
    options = {"n": 4, "samples": 128, "t1": 12.5, "dt": 1 / 16, "key": jax.random.key(3)}
    ours = lte.first_passage(problem, lambda u: u.mean() > 0.8, devices=1, **options).times
    assert kernels[0].paths_in_team > 16
    monkeypatch.setattr(Layout, "takes_kernel_and_graphs", False)
    reference = lte.first_passage(problem, lambda u: u.mean() > 0.8, devices=1, **options).times
    assert np.mean(ours == reference) > 0.97 and 0.2 < np.isfinite(ours).mean() < 0.9


@pytest.mark.gpu
@pytest.mark.slow
def test_xla_resumes_from_between_two_saves(kernels, monkeypatch, tmp_path):
    def interrupted(runner, carries, window):
        if window.start.stage > window.legs.begin[0]:
            raise KeyboardInterrupt
        return call(runner, carries, window)

    options, call = {"ts": np.array([24, 48]) / 25, "checkpoint": tmp_path}, Runner._call
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "_call", interrupted)
        patch.setattr(windows, "_WORK", {jax.default_backend(): 5 * 256 * 64})
        run(*CASES["many rejections"], **options)
    monkeypatch.setattr(Layout, "takes_kernel_and_graphs", False)
    resumed = run(*CASES["many rejections"], **options)
    whole = run(*CASES["many rejections"], ts=options["ts"])
    assert len(kernels) == 1 and np.mean(np.abs(resumed.us - whole.us) > 1e-4) < 0.01


@pytest.mark.gpu
@pytest.mark.slow
def test_paths_that_reach_a_bound_stay_inside(kernels):
    us = np.asarray(run(lte.Problem(lte.AllenCahn(3.0), 0.0, lte.Periodic()), 4, 64, 2000).us)
    assert kernels[0] is not None
    assert us.min() >= -1 and us.max() <= 1 and np.mean(np.abs(us) > 1 - 1e-6) > 0.9


@pytest.mark.gpu
@pytest.mark.slow
def test_a_fault_is_reported(kernels, monkeypatch):
    class Overconfident(ClosedFormSDE):
        def hazard(self, substep, point, on_bridge):
            return super().hazard(substep, point, on_bridge) + 2

    monkeypatch.setattr(exact, "ClosedFormSDE", Overconfident)
    with pytest.raises(RuntimeError, match="rejection bound"):
        run(*CASES["many rejections"])
    assert kernels[0] is not None


@pytest.mark.slow
@pytest.mark.usefixtures("untuned")
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"scheme": "strang"}),
        ({}, {"scheme": "lte-split"}),
        ({}, {"dt": 0.5}),
        ({"boundary": lte.Dirichlet("0.5 + 0.1 sin(t)")}, {}),
        ({"length": (1, 1)}, {}),
        ({"diffusivity": "1 + x"}, {}),
        ({"velocity": 0.5}, {}),
        ({"mask": "x < 0.7"}, {}),
        ({"boundary": (lte.Neumann(), lte.Dirichlet(0.5))}, {}),
        ({}, {"n": 4224}),
        ({"model": lte.AllenCahn(0.0)}, {}),
    ],
)
def test_other_runs_are_left_to_xla(changes, options, kernels):
    problem = {"model": lte.AllenCahn(1.0), "u0": 0.5, "boundary": lte.Neumann()} | changes
    run(lte.Problem(**problem), **{"n": 4, "samples": 2, "steps": 2} | options)
    assert kernels == [None]


@pytest.mark.slow
@pytest.mark.usefixtures("untuned", "float64")
def test_float64_is_left_to_xla(kernels):
    run(*CASES["two nodes"])
    assert kernels == [None]


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def test_its_code_keeps_to_what_has_run_on_a_card(monkeypatch):
    """After a change that needs more, run `scripts/compile-cuda kernel` and the `gpu` tests."""
    imitate_mosaic(monkeypatch.setattr)
    monkeypatch.setattr(Mode, "platform", property(lambda mode: "gpu"))
    traced, launch = [], mosaic.launch

    def tracing(team, inputs, like, shared):
        traced.append(jax.make_jaxpr(lambda: launch(team, inputs, like, shared))())
        return launch(team, inputs, like, shared)

    monkeypatch.setattr(mosaic, "launch", tracing)
    run(lte.Problem(lte.Nagumo(0.25, 1.0), WAVE, lte.Periodic()), 7, 1, 1)
    found = list(equations(traced[0]))
    known = """abs add and bitcast_convert_type broadcast_in_dim convert_element_type div eq exp ge
    get gt integer_pow jit le log lt max min mul ne neg new_ref or reduce_or scan select_n
    shift_left shift_right_logical sqrt sub swap while xor"""
    assert {equation.primitive.name for equation in found} <= set(known.split())
    for equation in found:
        if equation.primitive.name == "bitcast_convert_type":
            assert equation.outvars[0].aval.dtype != np.int32
        if equation.primitive.name == "select_n" and equation.outvars[0].aval.shape:
            assert equation.invars[0].aval.shape
    signed = [e for e in found if e.primitive.name == "jit" and e.params["name"] == "_where"]
    signed = [e for e in signed if e.outvars[0].aval.dtype == np.int32]
    assert signed and all(e.invars[1].aval.shape for e in signed)
