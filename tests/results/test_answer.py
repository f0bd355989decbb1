import re

import numpy as np
import pytest

import ladjax
from ladjax import LadjaxWarning
from tests.helpers import DELTA, N_PARAMS, sparse_normal_losses

LOSSES = sparse_normal_losses(5000)


def numbers_after(words, text):
    return list(map(float, re.findall(r"\d[\d.]*(?<!\.)", text.partition(words)[2])))


def test_the_paragraph_has_the_results_numbers():
    result = ladjax.compare(LOSSES, n_params=N_PARAMS, delta=DELTA)
    text, leader = result.describe(0.26), result.scores[1].argmax()
    assert f"At delta = 0.26, '{result.names[leader]}' is the simplest" in text
    gap, level, lower, upper, chance, start, stop = numbers_after("gap to the best is", text)[:7]
    row = result.summary().iloc[leader]
    assert [gap, lower, upper] == pytest.approx(
        list(row[["gap", "gap_lower", "gap_upper"]]), abs=1e-3
    )
    assert (level, chance) == (
        95,
        pytest.approx(result.probability_within(0.26)[leader], abs=0.011),
    )
    edges = np.array([start - 0.002, start + 0.002, stop - 0.002, stop + 0.002])
    assert (result.scores_at(edges).argmax(axis=1) == leader).tolist() == [False, True, True, False]
    assert f"Its rivals are '{result.names[7 - leader]}'" in text
    assert "no rival" in result.describe(0.05)
    assert "not firmly" in result.describe(0)
    assert " ".join(str(result).split("\n\n")[1].split()) == result.describe(0.75)
    assert "'model_2' for delta above" in result.describe()


def test_a_model_selected_outside_delta_is_marked_and_the_scores_stay():
    losses = LOSSES.copy()
    losses[:, 6] = losses[:, 5] + np.random.default_rng(0).normal(0.008, 0.02, 5000)
    with pytest.warns(LadjaxWarning, match="'model_7' is selected by score, but has almost no"):
        result = ladjax.compare(losses, complexity=[2, 2, 3, 3, 3, 5, 5], delta=[0.002, 0.05, 0.75])
    assert result.selected(0.002) == ["model_6", "model_7"]
    assert result.probability_within(0.002)[6] == 0
    assert re.search(r"model_7 +\*0\.\d+ +0\.\d+", str(result))
    assert "'model_7' is selected by score" in result.describe(0.002)
    assert "no rival" not in result.describe(0.002)
    assert "almost no chance" not in result.describe(0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
def test_many_long_names_fit_the_line_with_the_leader_first():
    losses = np.random.default_rng(0).normal(np.linspace(1, 0, 60), size=(300, 60))
    names = [f"{'a long shared part, ' * 9}depth={k}" for k in range(60)]
    grid = np.linspace(0.1, 0.8, 8)
    result = ladjax.compare(
        losses, complexity=np.arange(60) // 20, delta=grid, names=names, noise=3
    )
    assert max(map(len, str(result).splitlines())) <= 100
    first_row = str(result).partition("Gap to the best model")[2].splitlines()[2]
    assert first_row.split()[0] == f"depth={result.scores[0].argmax()}"


def test_the_table_agrees_with_the_answer_and_close_tolerances_stay_apart():
    result = ladjax.compare(LOSSES, n_params=N_PARAMS, delta=[0, 0.1001, 0.1002])
    text = str(result)
    first_row = text.partition("Selection by tolerance")[2].splitlines()[2]
    assert first_row.split()[-1] == result.selected(0)[0]
    assert re.search(r"model +0 +0\.1001 +0\.1002", text)
