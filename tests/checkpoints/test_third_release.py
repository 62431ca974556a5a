"""What the release 2c123c9 stored opens whole, and its finished work is not done again."""

import shutil

import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._ensemble import eager
from tests.checkpoints import third_release
from tests.support.cases import DATA

STORED = DATA / "format-3" / "calls"

pytestmark = [
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="they were made on a CPU"),
    pytest.mark.usefixtures("untuned"),
]


def copied(call, tmp_path):
    folder = shutil.copytree(STORED / call.__name__, tmp_path / "copy")
    # It counts only under another JAX than that which made the sample.
    (folder / "same-functions").touch()
    return folder


@pytest.mark.parametrize("call", third_release.FINISHED, ids=lambda call: call.__name__)
def test_a_finished_folder_gives_the_stored_result(call, tmp_path, monkeypatch):
    if call is third_release.passage and jax.__version_info__ < (0, 10):
        pytest.skip("the release refuses this folder too, under a JAX older than its own")
    monkeypatch.setattr(eager.Runner, "_call", lambda *_: pytest.fail("it did not resume"))
    stored = lte.load(STORED / f"{call.__name__}.nc")
    result = call(checkpoint=copied(call, tmp_path))
    assert result.stats == stored.stats
    found, kept = result.to_xarray(), stored.to_xarray()
    # The start is worked out anew, and another version may round it differently.
    starts = [name for name in ("u0", "first_u0") if name in kept]
    assert found.drop_vars(starts).equals(kept.drop_vars(starts))
    for name in starts:
        np.testing.assert_allclose(found[name], kept[name], rtol=3e-7)


def test_a_stopped_run_goes_on_from_where_it_was(tmp_path, monkeypatch):
    call, starts = eager.Runner._call, []

    def noted(runner, carries, window):
        starts.append(window.start.stage)
        return call(runner, carries, window)

    monkeypatch.setattr(eager.Runner, "_call", noted)
    resumed = third_release.stopped(checkpoint=copied(third_release.stopped, tmp_path)).us
    whole, kept = lte.load(STORED / "stopped.nc").us, min(starts) + 1
    assert 16 < kept < 128
    np.testing.assert_array_equal(resumed[:, :kept], whole[:, :kept])
    # The noise after that is not promised, but a step of 1/16 moves a value by about 4.
    assert np.abs(resumed[:, kept] - whole[:, kept - 1]).max() < 25
