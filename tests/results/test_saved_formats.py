"""Files of every released format must go on opening. Never rewrite those in saved/."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from tests.released import records
from tests.released.samples import DATA, study

VERSION_1, VERSION_2 = (records.SAVED / f"version_{number}" for number in (1, 2))
MEAN_LOSS = np.log(2 * np.pi) + (DATA**2).sum(axis=1).mean() / 2 - [0, DATA[:, 0].mean() ** 2 / 2]
VERSIONS = sorted(records.SAVED.glob("version_*"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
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
    if folder != VERSION_1:
        assert_allclose(found["ModelMap"].mean_loss, comparison.mean_loss)


@pytest.mark.slow
@pytest.mark.parametrize("saved", VERSIONS, ids=lambda folder: folder.name)
def test_a_checkpoint_resumes(saved, tmp_path):
    folder = shutil.copytree(saved / "checkpoint", tmp_path / "checkpoint")
    assert_allclose(study(8, checkpoint=folder).brier, ladjax.load(saved / "Study.ladjax").brier)
    assert_allclose(study(12, checkpoint=folder).brier, study(12).brier, atol=0.01)


@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize(
    ("release", "name"),
    [(one, name) for one in records.RELEASES for name in records.checkpoints(one)],
)
def test_a_checkpoint_gives_its_result_so_far(release, name):
    found = ladjax.load(records.checkpoints(release)[name])
    assert "4 replicates" in str(found)
    released, finished = records.results(release)[name]["scores"], records.FINISHED
    if name.startswith("simulate"):
        assert_allclose(found.mean_score, released[:, finished].mean(axis=1), atol=1e-6)
        assert found.to_frame()["replicates"].eq(4).all()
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
    old, new = (ladjax.load(folder / "Comparison.ladjax") for folder in (VERSION_1, VERSION_2))
    assert len(new.diagnostics().dropna()) > len(old.diagnostics().dropna())
    with pytest.raises(ladjax.InputError, match="format version 1"):
        ladjax.load(VERSION_1 / "half_finished/simulate-default").differences("bic")
