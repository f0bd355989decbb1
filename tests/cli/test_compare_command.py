import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from tests.helpers import N_PARAMS, run_command, sparse_normal_losses

FRAME = pd.DataFrame(sparse_normal_losses(), columns=list("abcdefg"))
COUNTS = ",".join(map(str, N_PARAMS))


@pytest.fixture
def file(tmp_path):
    FRAME.to_csv(tmp_path / "losses.csv", index=False)
    return tmp_path / "losses.csv"


def test_json_has_the_librarys_numbers(file):
    options = "--delta", "0.3,0.05", "--seed", 4, "--draws", "1e3", "--json"
    content = json.loads(run_command("compare", file, "--n-params", COUNTS, *options).stdout)
    expected = ladjax.compare(FRAME, n_params=N_PARAMS, delta=[0.3, 0.05], seed=4)
    assert (content["names"], content["delta"]) == (list("abcdefg"), [0.3, 0.05])
    assert content["selected"][1] == ["f"]
    assert_allclose(content["scores"], expected.scores, atol=1e-6)


def test_warnings_go_to_standard_error(file):
    (-FRAME * 1e-6).to_csv(file, index=False)
    done = run_command("compare", file, "--complexity", COUNTS, "--log-likelihood", "--json")
    assert done.stderr.startswith("Warning: The prior drowns the data")
    assert json.loads(done.stdout)["caveats"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "n_params"),
        (["--n-params", "1,2"], "7 models"),
        (["--n-params", "1;2"], "list of numbers"),
        (["--n-params", COUNTS, "--delta", "-1"], "zero or more"),
        (["--n-params", COUNTS, "--draws", "0.5"], "whole number"),
    ],
)
def test_bad_input_is_one_line_and_status_2(file, arguments, message):
    done = run_command("compare", file, *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert done.stderr.count("\n") == 1


def test_a_missing_file_is_named(tmp_path):
    done = run_command("compare", tmp_path / "absent.csv", "--n-params", "1")
    assert done.exit_code == 2
    assert "absent.csv" in done.stderr


def test_the_demo_finds_the_papers_answers():
    selected = json.loads(run_command("demo", "--json").stdout)["selected"]
    assert selected == [["model_2"], ["model_4", "model_5"], ["model_6"]]
    assert "Selection by tolerance" in run_command("demo").stdout
