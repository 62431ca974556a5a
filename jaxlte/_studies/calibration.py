"""Fitting parameters to data: the simulated method of moments, by stochastic gradients."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._calls.gradient import Experiment
from .._core import checks
from .._core.compiler import compiled
from .._core.tracing import numpy_rules
from .._domains import parameters
from .._domains.parameters import Values
from .._ensemble.layout import Devices
from .._ensemble.options import CallOptions
from .._ensemble.progress import progress_bar
from .._ensemble.schedule import Times
from .._problems.problem import Intervals, Problem, field_shape, is_noisy, start_axes
from .._random.tally import raise_faults
from .._results.fits import Calibration
from .._schemes.scheme import Scheme
from .observations import Observations, gather_observations
from .ranges import Range, constrain, resolve_ranges, unconstrain, units_of
from .sensitivity import Sensitivity, sensitivity_at

if TYPE_CHECKING:
    import optax

# The closing run, which measures the fit's sensitivity, has this many times an iteration's paths.
_CLOSING_RUN = 16
# The loss beyond which a model does not explain its data.
_MISFIT = 10


def _loss(
    values: Values, experiment: Experiment, target: tuple[Array, Array], key: Array, samples: int
) -> tuple[Array, Bool[Array, "faults"]]:
    """The mean weighted squared residual, with independent batches for its two factors."""
    observed, weights = target

    def residual(values: Values, key: Array) -> tuple[Array, Array]:
        mean, (_, flags) = experiment.mean(values, key, samples, (jnp.int32(0), jnp.int32(samples)))
        return mean.ravel() - observed, flags

    keys = jax.random.split(key)
    fixed, fixed_flags = residual(jax.lax.stop_gradient(values), keys[0])
    moving, flags = residual(values, keys[1])
    product = jnp.mean(weights * fixed * moving)
    # The same value with twice the derivative, which stands in for the fixed factor's.
    return 2 * product - jax.lax.stop_gradient(product), flags | fixed_flags


_loss_and_gradient = jax.value_and_grad(_loss, has_aux=True)


def calibrate(
    problem: Problem,
    fn: Callable[[Float[Array, "nodes"]], Array],
    *,
    wrt: str | Sequence[str],
    snapshots: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    observed_stderr: ArrayLike | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 150,
    ranges: Mapping[str, Range] | None = None,
    n: Intervals = 64,
    t1: float = 1.0,
    samples: int = 512,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Calibration:
    """Fit the parameters `wrt`, starting from `problem`, so that E[fn(u)] matches the data.

    Args:
        fn: the statistics of one field.
        snapshots: independent observed paths, `(paths, len(ts), *nodes)`. Or else:
        observed: the statistics themselves, `(len(ts), *fn(u).shape)`, with independent errors
            of size `observed_stderr`.
        optimizer: any Optax optimiser. It acts on unconstrained coordinates. The default is
            Adam with a step that decays from 0.1, which for a single number is a share of its size.
        ranges: open intervals by name. Noise and diffusivity stay positive, `u0` inside the
            bounds, and Nagumo's gamma by default in (0, 1).
        samples: the paths in each of an iteration's two batches.

    The other arguments are those of `simulate`. The fit is the mean of the last third of the
    iterates.
    """
    import optax

    steps, samples = checks.count("steps", steps), checks.count("samples", samples, minimum=2)
    is_random = is_noisy(problem)
    samples = samples if is_random else 2
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    experiment, start = Experiment.checked(problem, fn, wrt, options)
    if start_axes(problem) > np.size(problem.length):
        raise ValueError("calibrate needs one initial field for all paths.")
    data = gather_observations(
        experiment, field_shape(problem, n), snapshots, observed, observed_stderr
    )
    limits = resolve_ranges(problem, start, ranges)
    if np.count_nonzero(data.weights) < ravel_pytree(start)[0].size:
        raise ValueError(
            f"{np.count_nonzero(data.weights)} varying statistics cannot determine "
            f"{ravel_pytree(start)[0].size} numbers; return more from fn, or add times to ts."
        )
    # A user's own learning rate is in the parameters' own units.
    units = units_of(start) if optimizer is None else {}
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1), b1=0.7, b2=0.9)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.05), got {optimizer!r:.80}.")
    method = optax.with_extra_args_support(optimizer)
    target = jnp.asarray(data.mean), jnp.asarray(data.weights)

    @jax.jit
    @numpy_rules()  # Optax needs them
    def update(free: Values, state: Any, loss: Array, slope: Values, key: Array) -> PyTree:
        def value_fn(free: Values) -> Array:
            return _loss(constrain(free, limits, units), experiment, target, key, samples)[0]

        (slope,) = jax.vjp(lambda free: constrain(free, limits, units), free)[1](slope)
        change, state = method.update(slope, state, free, value=loss, grad=slope, value_fn=value_fn)
        free = optax.apply_updates(free, change)
        return free, state, constrain(free, limits, units)

    free = unconstrain(start, limits, units)
    state, values = method.init(free), constrain(free, limits, units)
    keys = jax.random.split(options.key, steps + 1)
    evaluate, iterates = compiled(_loss_and_gradient, experiment.layout.platform), []
    losses: list[float] = []
    with progress_bar(steps, progress, unit="step") as bar:
        for step_key in (keys[k + 1] for k in range(steps)):
            (loss, flags), slope = evaluate(values, experiment, target, step_key, samples)
            _check_step(len(losses), values, (loss, slope), flags)
            free, state, values = update(free, state, loss, slope, step_key)
            losses.append(float(loss))
            iterates.append(values)
            bar.set_postfix(loss=losses[-1], refresh=False)
            bar.update()

    history = jax.tree.map(lambda *leaves: np.array(leaves, np.float64), *iterates)
    fitted = jax.tree.map(lambda x: np.asarray(x[2 * steps // 3 :].mean(axis=0)), history)
    experiment.check_resolved(fitted)
    closing = _CLOSING_RUN * samples if is_random else 4
    covariance = _covariance(sensitivity_at(experiment, fitted, limits, keys[0], closing), data)
    stderr = ravel_pytree(fitted)[1](jnp.sqrt(jnp.diag(covariance)))
    fit = parameters.write(problem, fitted)
    return Calibration(fit, fitted, jax.device_get(stderr), covariance, np.array(losses), history)


def _check_step(step: int, values: Values, results: PyTree, flags: Array) -> None:
    try:
        raise_faults(None, flags)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results)):
            raise RuntimeError("the loss or its gradient is not finite.")
    except RuntimeError as error:
        raise RuntimeError(
            f"calibration failed at step {step}, at {jax.device_get(values)}; lower the learning "
            "rate, or pass ranges that keep each number valid, such as (0, inf) for a key that the "
            f"diffusivity or an inflow reads. The cause: {error}"
        ) from None


def _covariance(
    sensitivity: Sensitivity, data: Observations
) -> Float[np.ndarray, "numbers numbers"]:
    """The data's sandwich covariance, plus the square of the distance left to the optimum."""
    jacobian, misfit = (
        sensitivity.jacobian,
        np.mean(data.weights * (sensitivity.mean - data.mean) ** 2),
    )
    weighted = jacobian.T * data.weights
    curvature = weighted @ jacobian
    scale = np.sqrt(np.diag(curvature))
    if (
        not scale.all()
        or np.linalg.cond(curvature / np.outer(scale, scale)) > sensitivity.error**-2
    ):
        warnings.warn(
            "the statistics do not determine all parameters, so their standard errors are inf; "
            "change fn, add times, or fit a coarser map."
            + " The fit is also far from the data, so first try another start."
            * bool(misfit > _MISFIT),
            stacklevel=3,
        )
        return np.full_like(curvature, np.inf)
    gain = np.linalg.solve(curvature, weighted)
    from_data = gain @ data.covariance @ gain.T
    remaining = gain @ (sensitivity.mean - data.mean)
    if (remaining**2 > 9 * np.diag(from_data)).any():
        warnings.warn(
            "the optimiser, not the data, limits this fit, and the standard errors include that; "
            "raise steps or samples.",
            stacklevel=3,
        )
    elif misfit > _MISFIT:
        warnings.warn(
            f"the fit misses the data by {misfit**0.5:.2g} standard errors, where about 1 is "
            "usual, so its own standard errors mean little. Try another start, or check the model "
            "and the errors of the data.",
            stacklevel=3,
        )
    return from_data + np.outer(remaining, remaining)
