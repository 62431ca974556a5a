"""`gradient`: the derivative of an expectation, with its own standard error."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._core import checks
from .._core.compiler import compiled
from .._core.moments import Moments
from .._core.tracing import Numeric, to_working
from .._domains import parameters
from .._domains.parameters import Values
from .._ensemble.collectors import KeepMoments, statistic
from .._ensemble.flight import Gate, in_flight
from .._ensemble.layout import Devices, Layout
from .._ensemble.loop import Index
from .._ensemble.options import CallOptions
from .._ensemble.progress import progress_bar
from .._ensemble.run import prepare
from .._ensemble.schedule import Times
from .._expression.user_functions import restamped
from .._gradients.traced import run_span
from .._models.noise_kinds import NoiseKind
from .._problems.problem import Intervals, Problem, field_shape, is_noisy
from .._random.tally import raise_faults
from .._results.fits import Gradient
from .._schemes.names import with_reaction
from .._schemes.scheme import Scheme
from .._schemes.splitting import LTE, Strang

# Independent groups of paths. Their scatter gives the standard error, to about 13%.
_GROUPS = 32


class Experiment(eqx.Module):
    """The mean of a function as a map from named parameters, compiled once for all values."""

    problem: Problem
    collector: KeepMoments
    options: CallOptions
    layout: Layout = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True)  # each path, as the numbers change

    @classmethod
    def checked(
        cls,
        problem: Problem,
        fn: Callable[[Array], Array],
        wrt: str | Sequence[str],
        options: CallOptions,
    ) -> tuple["Experiment", Values]:
        """The experiment, and the current values of the parameters `wrt`."""
        collector = KeepMoments(statistic(fn, field_shape(problem, options.n)))
        if not isinstance(collector.function.shapes, jax.ShapeDtypeStruct):
            raise ValueError("fn must return one array here; join its parts with jnp.concatenate.")
        run = prepare(problem, collector, options)
        if run.is_traced:
            raise ValueError("inside jit, vmap or grad, use jax.grad of expectation(...).mean.")
        values = parameters.read(run.builder.domain, wrt)
        # The step and the reaction are fixed here, so that they do not follow the parameters.
        scheme = options.scheme
        if run.reaction == "split" and type(scheme) in (LTE, Strang):
            scheme = with_reaction(scheme, "split")
        fixed = options.replace(
            scheme=scheme,
            dt=float(run.schedule.dt),
            ts=run.schedule.ts,
            devices=run.layout.devices,
            progress=False,
            is_resolved=False,
        )
        problem = restamped(parameters.with_static_scales(problem))
        directions = run.builder.equation.analysis.directions
        kinds = {group.kind for x in directions for group in x.groups}
        # The other laws reject, or choose a sign.
        is_plain = run.reaction is None or kinds <= {NoiseKind.ADDITIVE, NoiseKind.LINEAR}
        experiment = cls(problem, collector, fixed, run.layout, is_plain or not is_noisy(problem))
        return experiment, to_working(values)

    def check_resolved(self, values: Values) -> None:
        """Warn if the step, which was chosen for other values, is too long for these."""
        options = self.options.replace(is_resolved=True)
        prepare(parameters.write(self.problem, values), self.collector, options)

    @property
    def ts(self) -> Numeric:
        return np.array(self.options.ts)

    def mean(
        self, values: Values, key: PRNGKeyArray, most: int, span: tuple[Index, Index]
    ) -> tuple[Array, tuple[Array, Bool[Array, "faults"]]]:
        """The mean over the paths in `span`, at most `most`, with its standard error and faults."""
        problem = parameters.write(self.problem, values)
        run = prepare(problem, self.collector, self.options.replace(key=key), most)
        result = run_span(run.job, run.layout, most, span)
        return result.summary[0], (result.summary[1], result.flags)


def _jacobian(experiment: Experiment, values: Values, *arguments: Any) -> PyTree:
    mean, pull, rest = jax.vjp(lambda v: experiment.mean(v, *arguments), values, has_aux=True)
    basis = jnp.eye(mean.size, dtype=mean.dtype).reshape(-1, *mean.shape)
    rows = jax.lax.map(pull, basis)[0]
    return mean, *rest, jax.tree.map(lambda x: x.reshape(*mean.shape, *x.shape[1:]), rows)


def estimate_gradient(
    experiment: Experiment, values: Values, key: PRNGKeyArray, samples: int, progress: bool
) -> Gradient:
    groups = min(_GROUPS, samples // 2)
    edges = np.linspace(0, samples, groups + 1).astype(np.int32)
    sizes, jacobian = np.diff(edges), compiled(_jacobian, experiment.layout.platform, False)

    gate = Gate()

    def run_group(span: tuple[int, int]) -> PyTree:
        arguments = experiment, values, key, int(sizes.max()), tuple(map(np.asarray, span))
        with jax.default_device(experiment.layout.local_device):
            return gate.first_alone(None, lambda: jacobian(*arguments))

    moments, slopes = [], []
    spans = itertools.pairwise(edges)
    with (
        progress_bar(samples, progress) as bar,
        in_flight(run_group, spans, experiment.layout) as done,
    ):
        for size, (mean, stderr, flags, slope) in zip(sizes.astype(float), done, strict=True):
            slopes.append(raise_faults(slope, flags))
            spread = np.float64(stderr) * np.sqrt(size * (size - 1))
            moments.append(Moments(size, np.float64(mean), 0.0, spread))
            bar.update(int(size))

    def average(*parts: np.ndarray) -> np.ndarray:
        return np.average(np.float64(parts), axis=0, weights=sizes)  # type: ignore[arg-type]

    def scatter(*parts: np.ndarray) -> np.ndarray:
        return np.sqrt(average(*(np.stack(parts) - average(*parts)) ** 2) / (groups - 1))

    total = functools.reduce(Moments.merged, moments)
    derivatives = jax.tree.map(average, *slopes), jax.tree.map(scatter, *slopes)
    result = Gradient(experiment.ts, total.mean, total.stderr, *derivatives)
    return experiment.layout.deliver(to_working(result))


def gradient(
    problem: Problem,
    fn: Callable[[Float[Array, "nodes"]], Array],
    *,
    wrt: str | Sequence[str],
    n: Intervals = 64,
    t1: float = 1.0,
    samples: int = 2500,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Gradient:
    """Estimate E[fn(u)] and its unbiased derivative, each with a standard error.

    `wrt` names parameters: "noise", "gamma", "u0", "diffusivity", "correlation_length",
    "smoothness", "params", or keys of a custom model's `params`; a `Gridded` one stands for its
    values. Each number that `fn` returns, at each saved time, costs a backward sweep. The
    other arguments are those of `simulate`.
    """
    samples = checks.count("samples", samples, minimum=4)
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    experiment, values = Experiment.checked(problem, fn, wrt, options)
    return estimate_gradient(experiment, values, options.key, samples, progress)
