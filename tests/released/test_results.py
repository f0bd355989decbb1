import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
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
        if name in calls.CORRECTED and field not in ("delta", "tau", "mean_loss"):
            continue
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
@pytest.mark.parametrize("name", [one for one in calls.INTERRUPTED if one not in calls.CORRECTED])
def test_a_half_finished_checkpoint_resumes(name, tmp_path, monkeypatch):
    folder = shutil.copytree(calls.CHECKPOINTS / name, tmp_path / name)
    saved, written, write = len(list(folder.glob("*.chunk"))), [], Checkpoint.write
    monkeypatch.setattr(Checkpoint, "write", lambda *given: written.append(write(*given)))
    assert_as_released(name, calls.CALLS[name](checkpoint=folder, chunk_size=2))
    assert len(written) == saved > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [one for one in calls.INTERRUPTED if one in calls.CORRECTED])
def test_a_checkpoint_from_before_a_correction_is_never_extended(name, tmp_path):
    folder = shutil.copytree(calls.CHECKPOINTS / name, tmp_path / name)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ladjax.InputError, match="corrected"):
        calls.CALLS[name](checkpoint=folder, chunk_size=2)
    assert "before a correction" in ladjax.load(folder).caveats[-1]
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
