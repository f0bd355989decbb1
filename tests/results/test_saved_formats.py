"""Files of every released format must go on opening. Never rewrite those in saved/."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from tests.released import calls

SAVED, VERSION_2 = (Path(__file__).parents[1] / f"saved/version_{number}" for number in (1, 2))
DATA = np.column_stack([1 + np.sin(np.arange(40)), np.cos(np.arange(40) * 2)])
CANDIDATES = [ladjax.models.SparseNormal([]), ladjax.models.SparseNormal([0])]
MEAN_LOSS = np.log(2 * np.pi) + (DATA**2).sum(axis=1).mean() / 2 - [0, DATA[:, 0].mean() ** 2 / 2]


def generate(key, n):
    return 1 + jax.random.normal(key, (n, 1))


def study(replicates, **options):
    design = {"n": 40, "delta": [0.1, 0.5], "true_losses": [0.5, 0], "draws": 50, "chunk_size": 4}
    return ladjax.simulate(generate, CANDIDATES, replicates=replicates, **design, **options)


@pytest.mark.parametrize("folder", [SAVED, VERSION_2], ids=["version 1", "version 2"])
def test_results_open_whole(folder):
    found = {path.stem: ladjax.load(path) for path in folder.glob("*.ladjax")}
    assert [type(result).__name__ for result in found.values()] == list(found)
    assert all(str(result) for result in found.values())
    assert_allclose(found["Fits"].losses.mean(axis=0), MEAN_LOSS)
    assert_allclose(found["Fits"].params["free {0}"]["mean"], [DATA[:, 0].mean(), 0])
    assert_allclose(found["GroupedFits"].mean_loss.mean(axis=0)[0], MEAN_LOSS[0])
    assert found["GroupedFits"][1].losses.shape == (20, 2)
    comparison = found["Comparison"]
    assert_allclose(comparison.mean_loss, MEAN_LOSS + np.array([0, 1]) / 80)
    assert_allclose(comparison.scores_at(comparison.delta), comparison.scores)
    assert_allclose(comparison.mcse, np.sqrt(comparison.scores * (1 - comparison.scores) / 50))
    assert_allclose(found["Replicates"].original_scores, comparison.scores)
    assert found["Study"].to_frame().shape == (6, 8)
    assert found["MixturePosterior"].probabilities.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [SAVED, VERSION_2], ids=["version 1", "version 2"])
def test_a_checkpoint_resumes(saved, tmp_path):
    folder = shutil.copytree(saved / "checkpoint", tmp_path / "checkpoint")
    assert_allclose(study(8, checkpoint=folder).brier, ladjax.load(saved / "Study.ladjax").brier)
    assert_allclose(study(12, checkpoint=folder).brier, study(12).brier, atol=0.01)


@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize("name", calls.INTERRUPTED)
def test_a_version_1_checkpoint_gives_its_result_so_far(name):
    found = ladjax.load(calls.CHECKPOINTS / name)
    assert "4 replicates" in str(found)
    with np.load(calls.RECORD) as record:
        released, finished = record[f"{name}/scores"], [0, 1, 4, 5]
    if name.startswith("simulate"):
        assert_allclose(found.mean_score, released[:, finished].mean(axis=1), atol=1e-6)
        assert found.to_frame()["replicates"].eq(4).all()
        with pytest.raises(ladjax.InputError, match="format version 1"):
            found.differences("bic")
    else:
        assert found.to_frame()["replicate"].unique().tolist() == finished
        assert_allclose(found.scores, released[finished], atol=1e-6)


def test_version_2_keeps_what_version_1_lacks():
    saved, so_far = (ladjax.load(VERSION_2 / name) for name in ("Study.ladjax", "checkpoint"))
    for found in (saved, so_far):
        paired = found.differences("bic")
        baseline = paired.query("method == 'bic'").set_index("delta")["brier"]
        assert_allclose(
            paired["difference"], paired["brier"] - paired["delta"].map(baseline), atol=1e-6
        )
    assert_allclose(so_far.brier, saved.brier)
    old, new = (ladjax.load(folder / "Comparison.ladjax") for folder in (SAVED, VERSION_2))
    assert len(new.diagnostics().dropna()) > len(old.diagnostics().dropna())
