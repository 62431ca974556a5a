"""The models that people ask for, with a mean that is known where there is one."""

import numpy as np
import pytest

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

HALF_LINE, LINE, DRIFT = (0, np.inf), (-np.inf, np.inf), "sqrt(u(1-u))"


def relaxed(level, rate):
    return level + (0.3 - level) * np.exp(-rate * 0.75)


MODELS = {
    "logistic": (lte.presets.logistic().model, None),
    "contact process": (lte.presets.contact_process().model, None),
    "Cox-Ingersoll-Ross": (lte.CustomModel("2(1 - u)", "sqrt(u)", HALF_LINE), relaxed(1, 2)),
    "stepping stone": (lte.presets.stepping_stone().model, 0.3),
    "Fisher-KPP": (lte.presets.fisher_kpp().model, None),
    "mutation": (lte.CustomModel("0.6(1-u) - 0.2u", DRIFT, (0, 1)), relaxed(0.75, 0.8)),
    "dominance": (lte.CustomModel("u(1-u)(0.2 + 0.6u) + 0.01(1 - 2u)", DRIFT, (0, 1)), None),
    "stochastic heat": (lte.presets.stochastic_heat().model, 0.3),
    "mean reversion": (lte.CustomModel("2(1 - u)", "u", HALF_LINE, 2.0), relaxed(1, 2)),
    "bistable": (lte.CustomModel("u(1-u)(u - 0.25)", "u", HALF_LINE), None),
    "Allen-Cahn": (lte.CustomModel("u - u^3", "1", LINE), None),
}


@pytest.mark.parametrize("name", MODELS)
def test_two_schemes_stay_inside_and_agree(name, key):
    (model, truth), means = MODELS[name], []
    problem, (lower, upper) = lte.Problem(model, 0.3, lte.Periodic(), 2.0), model.bounds
    for scheme in ("strang", "matched"):
        us = np.asarray(
            lte.simulate(problem, n=16, t1=0.75, samples=2000, scheme=scheme, key=key).us
        )
        assert np.isfinite(us).all() and lower <= us.min() and us.max() <= upper
        means.append(us.mean(axis=(1, 2)))
    stderr = np.std(means, axis=1) / np.sqrt(2000)
    if truth is None:
        assert_within_error(means[0].mean(), np.hypot(*stderr), means[1].mean())
    else:
        assert_within_error(np.mean(means, axis=1), stderr, truth)


def test_a_study_on_a_half_line(key):
    options = {"levels": [4], "reference": 8, "t1": 3 / 32, "samples": 20_000, "key": key}
    study = lte.weak_convergence(
        lte.presets.stochastic_heat(), schemes=["exp", "matched"], **options
    )
    assert (
        study.rows[0]["final_resolved"]
        and study.rows[2]["final_error"] < study.rows[0]["final_error"]
    )
