"""The tests' own solver against values computed independently, in the logit coordinate."""

import numpy as np
import pytest

from tests.support import cases, kolmogorov


@pytest.mark.parametrize("row", cases.SDE_ROWS, ids=cases.label)
def test_moments(row):
    moments = kolmogorov.moments(*cases.coefficients(row), row["noise"], row["x0"], row["t"])
    np.testing.assert_allclose(moments, row["moments"], atol=5e-6)


@pytest.mark.parametrize("row", cases.SCHEME_ROWS, ids=cases.label)
def test_scheme(row):
    def value(noise):
        settings = (row[name] for name in ("u0", "dt", "steps", "scheme"))
        return kolmogorov.scheme_value(*cases.coefficients(row), noise, *settings)

    assert value(row["noise"]) == pytest.approx(row["value"], abs=2e-6)
    assert kolmogorov.derivative(value, row["noise"]) == pytest.approx(row["d_noise"], abs=5e-6)
