"""Folders that earlier releases, or other versions of JAX, have written."""

import json
import shutil

import jax
import numpy as np
import pytest

from jaxlte._ensemble import eager
from tests.checkpoints import stored_calls
from tests.support.cases import DATA

FORMAT_1 = stored_calls.FIRST_RELEASE | stored_calls.SECOND_RELEASE
UNSEEN = r"only sampled values of drift, diffusion, .*u0.*, so a change there could go unseen"

pytestmark = [
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="they were made on a CPU"),
    pytest.mark.usefixtures("unoptimised"),
]


@pytest.fixture(autouse=True)
def no_new_paths(monkeypatch):
    monkeypatch.setattr(eager.Runner, "_call", lambda *_: pytest.fail("it did not resume"))


def manifest(folder):
    return next(folder.glob("*.json"))


@pytest.mark.parametrize("name", FORMAT_1)
def test_format_1_resumes_with_a_warning_and_is_still_probed(name, tmp_path):
    folder = shutil.copytree(DATA / name, tmp_path / "copy")
    with pytest.warns(UserWarning, match=UNSEEN) as caught:
        FORMAT_1[name](folder)
    assert len(caught) == 1
    assert manifest(folder).read_bytes() == manifest(DATA / name).read_bytes()
    with pytest.raises(ValueError, match="drift differs"):
        FORMAT_1[name](folder, rate=1.5)


@pytest.mark.parametrize("name", stored_calls.FORMAT_2)
def test_format_2_resumes(name, tmp_path):
    """With the versions that made the sample, this fails if a fingerprint is computed anew."""
    folder = shutil.copytree(DATA / name, tmp_path / "copy")
    (folder / "same-functions").touch()
    stored_calls.FORMAT_2[name](folder)


def test_the_formats_hold_the_same_numbers(tmp_path):
    old, new = (
        shutil.copytree(DATA / name, tmp_path / name)
        for name in ("format-1/passage-of-functions", "format-2/passage")
    )
    (new / "same-functions").touch()
    with pytest.warns(UserWarning, match="condition"):
        times = stored_calls.passage(old).times
    np.testing.assert_array_equal(times, stored_calls.passage(new).times)


@pytest.fixture(params=["run", "sweep"])
def upgraded(request, tmp_path):
    """A folder from a JAX that staged the drift otherwise, and its call."""
    folder = shutil.copytree(DATA / "format-2" / request.param, tmp_path / "copy")
    stored = json.loads(manifest(folder).read_text())
    stored["versions"]["JAX"], stored["fingerprints"]["drift"] = "0.1.2", "program:0"
    manifest(folder).write_text(json.dumps(stored))
    return folder, stored_calls.FORMAT_2[f"format-2/{request.param}"]


def test_an_upgrade_of_jax_is_named_with_a_way_to_go_on(upgraded):
    folder, call = upgraded
    message = f"made with JAX 0.1.2.*with JAX {jax.__version__}.*drift differs.*same-functions"
    with pytest.raises(ValueError, match=message):
        call(folder)
    (folder / "same-functions").touch()
    with pytest.raises(ValueError, match="other settings: drift differs"):
        call(folder, rate=1.5)
    call(folder)
    assert not (folder / "same-functions").exists()
    call(folder)
    # The folder is strict again, and the file counts for nothing without an upgrade.
    (folder / "same-functions").touch()
    with pytest.raises(ValueError, match=r"other settings: drift differs\. Choose .* one\.$"):
        call(folder, rate=1 + 2e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "upgrade jaxlte"),
        ({"fingerprints": None}, "damaged"),
        ({"versions": []}, "damaged"),
    ],
)
def test_a_newer_or_damaged_record_is_refused(change, message, tmp_path):
    folder = shutil.copytree(DATA / "format-2" / "passage", tmp_path / "copy")
    manifest(folder).write_text(json.dumps(json.loads(manifest(folder).read_text()) | change))
    with pytest.raises(ValueError, match=message):
        stored_calls.passage(folder)


def test_a_sweep_without_a_folder_takes_no_fingerprints(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("jaxlte._studies.weak_convergence._identity", None)
    assert stored_calls.sweep(None).new_paths == 16
