"""The default step, and the warning for a step that is too long."""

import math
from typing import NamedTuple

import numpy as np

from .._core.tracing import Numeric, known, namespace, on_host_or_jitted, searchable, surely
from .error_model import ErrorModel
from .scheme_traits import SchemeTraits
from .warning import warn_if

# Estimated relative errors: the aim of a step that we shorten, the most for which the scheme's own
# step stays, the least that is warned of in a step that we and that the user chose, and the least
# for which a traced run that cannot warn fails.
AIM, KEPT, WARNED_OURS, WARNED_THEIRS, FATAL = 0.015, 0.027, 0.04, 0.08, 0.15
# The default is never more than this many times the scheme's own steps, or else this many steps.
_MOST_FACTOR, _MOST_STEPS, _MOST_FOR_SAVES = 64, 2**17, 2**12

_WHAT = {
    "stability": "keep the explicit heat step stable",
    "reaction": "resolve the reaction",
    "noise": "resolve the noise",
    "walls": "resolve the reaction next to the walls",
    "forcing": "resolve the forcing in time",
    "current": "follow the current",
    "saved times": "land on the saved times",
}


class Request(NamedTuple):
    """What a call asks of its steps."""

    traits: SchemeTraits
    saves: tuple[float, ...] = ()  # times from the start of the run


class Choice(NamedTuple):
    """A number of steps, and what set it."""

    steps: Numeric
    reason: str | None  # None if it is traced


def most_steps(natural: Numeric) -> Numeric:
    xp = namespace(natural)
    return xp.minimum(xp.maximum(_MOST_FACTOR * natural.astype(float), _MOST_STEPS), 2.0**30)


def choose_steps(error_model: ErrorModel, request: Request, natural: Numeric) -> Choice:
    """The scheme's own number of steps if that is sound, else the least that is."""
    return _search(error_model, request, natural, most_steps(natural))


def check_steps(
    error_model: ErrorModel, request: Request, steps: Numeric, is_ours: bool
) -> Numeric:
    """Warn if they are too few. Returns a flag that the run must fail for, as `warn_if` does."""
    limit, is_late = WARNED_OURS if is_ours else WARNED_THEIRS, known((error_model, steps)) is None
    ratio = error_model.space.hops.max() * error_model.duration / steps
    if surely(ratio > request.traits.largest_ratio + 1e-6):
        return np.False_  # the scheme refuses it, and says why
    total, cause, enough = _verdict(error_model, request, steps, limit)

    def message(cause: Numeric, count: Numeric, enough: Numeric) -> str:
        name, dt = list(_WHAT)[int(cause)], error_model.duration / float(count)
        better = error_model.duration / float(enough)
        is_aligned = request.saves or error_model.forcings
        unit = 10.0 ** math.floor(math.log10(better) - 1)
        better = better if is_aligned else math.floor(better / unit * (1 + 1e-9)) * unit
        why = (
            "It was chosen before the traced numbers were known."
            if is_late
            else "It is not shortened further unless you ask."
        )
        return (
            f"{'the default ' * is_ours}dt = {dt:.4g} is too long to {_WHAT[name]}, so the result "
            f"may be far off. {(why + ' ') * is_ours}Pass dt={better:.8g}, which takes "
            f"{error_model.duration / better:,.0f} steps."
        )

    return warn_if(total > limit, message, cause, steps, enough, is_fatal=is_ours & (total > FATAL))


@on_host_or_jitted
def _verdict(
    error_model: ErrorModel, request: Request, steps: Numeric, limit: float
) -> tuple[Numeric, Numeric, Numeric]:
    """The error, the index of its main cause, and the steps to advise if it is above `limit`."""
    xp = namespace(error_model, steps)
    counts = steps.astype(float) * (np.ones(1) if xp is np else 2.0 ** np.arange(16))
    errors = _errors(error_model, request, counts, None)
    totals, cause = _total(errors), xp.argmax(xp.stack([errors[name][0] for name in _WHAT]))
    if xp is not np:
        # A search among aligned steps would take long to compile.
        return totals[0], cause, counts[_first(totals <= AIM)]
    if totals[0] > limit:
        steps = _search(error_model, request, steps, 2.0**30).steps
    return totals[0], cause, steps


def _search(error_model: ErrorModel, request: Request, least: Numeric, most: Numeric) -> Choice:
    xp, least = namespace(error_model, least), least.astype(float)
    at_least = _errors(error_model, request, least[None], None)
    is_kept = (_total(at_least)[0] <= KEPT) & (at_least["saved times"][0] <= 0.005)
    if known(is_kept, False):
        return Choice(least.astype(np.int32), "diffusion")
    ladder = xp.minimum(xp.ceil(least * 2 ** np.arange(0, 24, 1 / 6)), xp.maximum(most, least))
    smooth = error_model.smooth_errors(request.traits, error_model.duration / ladder)
    rung = _first(_total(smooth) <= AIM)
    counts = _candidates(error_model, request, ladder[rung], ladder)
    errors = _errors(error_model, request, counts, (ladder, smooth))
    missed = errors.pop("saved times")
    is_sound = _total(errors) <= AIM
    is_sound = is_sound | (counts == counts[-1])
    # Saved times are worth a few more steps, and exact ones are best.
    is_cheap = is_sound & (counts <= xp.maximum(3 * counts[_first(is_sound)], _MOST_FOR_SAVES))
    rank = xp.where(missed < 1e-5, 0, xp.maximum(missed, 0.005))
    best = xp.argmin(xp.where(is_cheap, rank, np.inf))
    is_met = is_sound & (missed <= AIM)
    best = xp.where((missed[best] > KEPT) & is_met.any(), _first(is_met), best)
    steps = xp.where(is_kept, least, counts[best]).astype(np.int32)
    if known(steps) is None:
        return Choice(steps, None)
    if steps == least:
        return Choice(steps, "diffusion")
    if steps > counts[_first(is_sound)]:
        return Choice(steps, "saved times")
    cause = max(smooth, key=lambda cause: smooth[cause][rung - 1])
    return Choice(steps, cause if steps == ladder[rung] else "forcing")


def _first(flags: Numeric) -> Numeric:
    """The index of the first that holds, or else the last."""
    xp = namespace(flags)
    return xp.where(flags.any(), xp.argmax(flags), len(flags) - 1)


def _candidates(
    error_model: ErrorModel, request: Request, least: Numeric, ladder: Numeric
) -> Numeric:
    """Numbers of steps from `least` up, among them those that fit the jumps and saved times."""
    xp = namespace(error_model, least)
    if not error_model.forcings and not any(t < error_model.duration for t in request.saves):
        return xp.maximum(ladder, least)
    counts = [ladder, least + np.arange(1024)]
    moments = [np.array(request.saves)]
    moments += [xp.where(x.jumps != 0, x.jump_times, 0) for x in error_model.forcings]
    moments += [x.times for x in error_model.bends]
    for times in moments:
        gaps = xp.diff(xp.sort(xp.append(times, 0)))
        gaps = xp.where(gaps > 1e-7 * error_model.duration, gaps, np.inf)
        fit = error_model.duration / xp.append(gaps, error_model.duration).min()
        multiples = fit * (xp.ceil(least / fit) + np.arange(16))
        counts.append((xp.round(multiples)[:, None] + np.arange(-8, 24)).ravel())
    return xp.sort(xp.clip(xp.concatenate(counts), least, ladder[-1]))


def _errors(
    error_model: ErrorModel,
    request: Request,
    counts: Numeric,
    coarsely: tuple[Numeric, dict[str, Numeric]] | None,
) -> dict[str, Numeric]:
    """By cause, for each number of steps. `coarsely` has the smooth ones to interpolate."""
    xp, dt = namespace(error_model, counts), error_model.duration / counts
    if coarsely is None:
        errors = error_model.smooth_errors(request.traits, dt)
    else:
        errors = {
            cause: xp.interp(counts, searchable(coarsely[0], counts), x)
            for cause, x in coarsely[1].items()
        }
    for forcing in error_model.forcings:
        errors["forcing"] = errors["forcing"] + forcing.jump_error(dt, request.traits)
    for bends in error_model.bends:
        errors["forcing"] = errors["forcing"] + bends.error(dt, request.traits)
    saves = np.unique([t for t in request.saves if t > 0])
    # The earliest matter most, and a spread of the rest stands for all.
    spread = saves[16 :: max(len(saves) // 32, 1)]
    saves = np.concatenate([saves[:16], spread, [error_model.duration]])
    place = saves / dt[:, None]
    misses = abs(place - xp.round(place)) - 2.0**-21 * place
    pace = xp.minimum(error_model.pull * dt, 0.2)[:, None]
    misses = xp.maximum(misses, 0) * xp.maximum(1 / place, pace)
    # A time so early that nothing has happened yet may stand for the start.
    fastest = error_model.pull + error_model.space.hops.sum() + 1 / error_model.duration
    return errors | {"saved times": (misses * xp.minimum(1e3 * fastest * saves, 1)).max(axis=1)}


def _total(errors: dict[str, Numeric]) -> Numeric:
    return sum(error**2 for error in errors.values()) ** 0.5
