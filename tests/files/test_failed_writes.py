"""A write that fails says so, and harms neither its own target nor another run's."""

import sys

import jax
import pytest

import jaxlte as lte
from jaxlte._core.atomic import replacing
from tests.support.processes import python

LIMITED = """
import errno, gc, pathlib, resource, sys
import jax, numpy as np, pytest
import jaxlte as lte

path = pathlib.Path(sys.argv[1]) / "run.nc"
options = dict(n=8, t1=1 / 16, samples=512, scheme="exp", key=jax.random.key(0))
result = lte.simulate(lte.presets.sis(), **options)
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
for write in (result.save, lambda out: lte.simulate(lte.presets.sis(), out=out, **options)):
    write(path)
    before = path.read_bytes()
    for limit in np.linspace(0, len(before) - 1, 16).astype(int).tolist():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        with pytest.raises(OSError, match="^cannot write .*run.nc: File too large.*room") as caught:
            write(path)
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert caught.value.errno == errno.EFBIG
        assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before
    gc.collect()
    np.testing.assert_array_equal(lte.load(path).us, result.us)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_at_any_point(tmp_path):
    python(LIMITED, tmp_path)


def test_a_checkpoint_spares_a_result_that_is_being_written_in_its_folder(tmp_path):
    options = {"n": 4, "t1": 1 / 16, "samples": 8, "scheme": "exp", "key": jax.random.key(0)}
    with replacing(tmp_path / "other.nc") as temporary:
        temporary.write_text("unfinished")
        lte.simulate(lte.presets.sis(), checkpoint=tmp_path, **options)
    assert (tmp_path / "other.nc").read_text() == "unfinished"
