import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ladjax.engine.checkpoint import Checkpoint
from tests.helpers import slow
from tests.released import calls

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
QUICK = ("compare-default", "sweep-default", "bootstrap-default", "fit-bernoulli")
# These come from float32 draws, whose last digit depends on the processor.
DRAWN = ("scores", "original_scores", "mean_score", "within_factor", "mcse", "plugin_probabilities")


def assert_as_released(name, found):
    with np.load(calls.RECORD) as record:
        released = {key.split("/")[1]: record[key] for key in record if key.startswith(f"{name}/")}
    assert found.keys() == released.keys()
    for field, expected in released.items():
        assert (found[field].shape, found[field].dtype) == (expected.shape, expected.dtype), field
        if field in DRAWN:
            # Rounding may carry a rare draw across a tolerance.
            difference = np.abs(found[field] - expected)
            assert difference.max() <= 1.001 / calls.DRAWS, field
            assert (difference > 1e-5).mean() <= 0.01, field
        elif name.startswith("core"):
            assert_allclose(found[field], expected, rtol=1e-11, atol=1e-13, err_msg=field)
        else:
            # A general optimiser stops at a tolerance; the rest is exact but for rounding.
            loose = field == "mean_draws" or name == "fit-other_families"
            assert_allclose(found[field], expected, atol=2e-6 if loose else 1e-9, err_msg=field)


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in calls.CALLS])
def test_a_seed_gives_what_it_gave(name):
    assert_as_released(name, calls.CALLS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", calls.INTERRUPTED)
def test_a_half_finished_checkpoint_resumes(name, tmp_path, monkeypatch):
    folder = shutil.copytree(calls.CHECKPOINTS / name, tmp_path / name)
    saved, written, write = len(list(folder.glob("*.chunk"))), [], Checkpoint.write
    monkeypatch.setattr(Checkpoint, "write", lambda *given: written.append(write(*given)))
    assert_as_released(name, calls.CALLS[name](checkpoint=folder, chunk_size=2))
    assert len(written) == saved > 0
