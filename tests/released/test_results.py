import io
import json
import shutil
import zipfile
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from tests.helpers import slow
from tests.released import calls, records
from tests.released.corrections import CORRECTIONS, corrected

pytestmark = pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
QUICK = ("compare-default", "sweep-default", "bootstrap-default", "fit-bernoulli")
# These come from float32 draws, whose last digit depends on the processor.
DRAWN = (
    *("scores", "original_scores", "mean_score", "within_factor", "mcse", "plugin_probabilities"),
    *("probability_within", "brier", "brier_se", "differences"),
)
SINGLE_PRECISION = ("mean_draws", "intervals")
TOLERANCES = {
    # A general optimiser stops at a tolerance.
    **dict.fromkeys(("fit-other_families", "fit-within_prior", "fit-curve"), 2e-6),
    # Accelerated EM magnifies rounding, which differs between versions of JAX.
    "fit-admixture": 5e-3,
}
RECORDED = {name for release in records.RELEASES for name in records.results(release)}
INTERRUPTED = [(one, name) for one in records.RELEASES for name in records.checkpoints(one)]


def assert_as_released(release, name, found):
    released = records.results(release)[name]
    assert found.keys() == released.keys()
    for field, expected in released.items():
        actual, where = found[field], f"{field} of {release}"
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype), where
        if field in corrected(release, name):
            continue
        if expected.dtype.kind != "f":
            assert_array_equal(actual, expected, err_msg=where)
        elif field in DRAWN:
            # Rounding may carry a rare draw across a tolerance.
            difference = np.abs(actual - expected)
            assert difference.max() <= 1.001 / calls.DRAWS, where
            assert (difference > 1e-5).mean() <= 0.01, where
        elif name.startswith("core"):
            assert_allclose(actual, expected, rtol=1e-11, atol=1e-13, err_msg=where)
        else:
            tolerance = 2e-6 if field in SINGLE_PRECISION else TOLERANCES.get(name, 1e-9)
            assert_allclose(actual, expected, atol=tolerance, err_msg=where)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else slow(name) for name in sorted(RECORDED)]
)
def test_a_seed_gives_what_it_gave(name):
    found = calls.CALLS[name]()
    for release in records.RELEASES:
        if name in records.results(release):
            assert_as_released(release, name, found)


def test_a_correction_names_only_what_was_recorded():
    for one in CORRECTIONS:
        for release, name in product(one.releases, one.calls):
            assert set(one.fields) <= records.results(release)[name].keys(), (release, name)


@pytest.mark.parametrize("release", records.RELEASES)
def test_each_release_left_checkpoints(release):
    assert records.checkpoints(release)


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def halve_scores(chunk):
    """Mark a chunk, following docs/formats.md: computing it again would give the same numbers."""
    with zipfile.ZipFile(chunk) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["ladjax.json"])
    scores = dict(dict(index["content"]["dict"])["outputs"]["dict"])["scores"]
    if "values" in scores:
        scores["values"] = [value / 2 for value in scores["values"]]
    else:
        np.save(halved := io.BytesIO(), np.load(io.BytesIO(members[scores["array"]])) / 2)
        members[scores["array"]] = halved.getvalue()
    with zipfile.ZipFile(chunk, "w") as archive:
        for name, content in (members | {"ladjax.json": json.dumps(index)}).items():
            archive.writestr(name, content)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), [one for one in INTERRUPTED if not corrected(*one)])
def test_a_half_finished_checkpoint_resumes(release, name, tmp_path):
    saved = records.checkpoints(release)[name]
    folder, marked = (shutil.copytree(saved, tmp_path / copy) for copy in ("whole", "marked"))
    found = calls.CALLS[name](checkpoint=folder, chunk_size=2)
    assert_as_released(release, name, found)
    assert contents(saved, "*.chunk").items() < contents(folder, "*.chunk").items()
    assert_array_equal(ladjax.load(folder).scores, found["scores"])

    for chunk in marked.glob("*.chunk"):
        halve_scores(chunk)
    expected = found["scores"].copy()
    by_replicate = expected.swapaxes(0, 1) if name.startswith("simulate") else expected
    by_replicate[records.FINISHED] /= 2
    assert_allclose(
        calls.CALLS[name](checkpoint=marked, chunk_size=2)["scores"], expected, atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), [one for one in INTERRUPTED if corrected(*one)])
def test_a_checkpoint_from_before_a_correction_is_never_extended(release, name, tmp_path):
    folder = shutil.copytree(records.checkpoints(release)[name], tmp_path / name)
    before = contents(folder)
    with pytest.raises(ladjax.InputError, match="corrected"):
        calls.CALLS[name](checkpoint=folder, chunk_size=2)
    assert "before a correction" in ladjax.load(folder).caveats[-1]
    assert before == contents(folder)
