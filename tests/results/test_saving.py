"""Saving and loading every kind of result."""

import json
import zipfile
from dataclasses import fields

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError
from tests.helpers import NAMES


def assert_equal_results(ours, theirs):
    assert type(ours) is type(theirs)
    for field in fields(ours):
        mine, other = getattr(ours, field.name), getattr(theirs, field.name)
        if field.name == "fits":
            for pair in zip(mine, other, strict=True):
                assert_equal_results(*pair)
        elif field.name == "params":
            jax.tree.map(assert_array_equal, dict(mine), dict(other))
        elif field.metadata.get("saved", True):
            jax.tree.map(assert_array_equal, mine, other)


@pytest.mark.parametrize("kind", ["fits", "grouped", "comparison", "replicates", "study"])
def test_results_come_back_whole_and_names_stay_text(results, kind, tmp_path):
    result = results[kind]
    result.save(tmp_path / "result")
    loaded = ladjax.load(tmp_path / "result")
    assert_equal_results(loaded, result)
    assert str(loaded) == str(result)
    assert "\x1b" not in str(result)
    assert "<b>" not in result._repr_html_()
    assert "$a_1" in str(result)
    assert "<span>$</span>a_1" in result._repr_html_()


def test_a_loaded_result_still_answers_questions(results, tmp_path):
    results["fits"].save(tmp_path / "fits")
    results["comparison"].save(tmp_path / "comparison")
    loaded = ladjax.load(tmp_path / "comparison")
    assert loaded.selected(0.0731) == [NAMES[5]]
    assert_allclose(
        ladjax.compare(ladjax.load(tmp_path / "fits"), tau=loaded.tau).scores, loaded.scores
    )


def test_foreign_damaged_newer_and_pickled_files_are_refused(results, tmp_path):
    path = tmp_path / "result"
    results["comparison"].save(path)
    whole = path.read_bytes()
    for content in (b"text", whole[:-30], whole[:40_000] + b"?" + whole[40_001:]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            ladjax.load(path)
    for version, message in ((4, "Upgrade ladjax"), (1, "allow_pickle")):
        with zipfile.ZipFile(path, "w") as archive:
            index = {"format_version": version, "kind": "Fits", "content": {"array": "0.npy"}}
            archive.writestr("ladjax.json", json.dumps(index))
            with archive.open("0.npy", "w") as member:
                np.save(member, np.array([{}]))
        with pytest.raises(InputError, match=message):
            ladjax.load(path)
