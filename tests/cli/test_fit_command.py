import json
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import ladjax
from ladjax.cli.fit import FAMILIES
from ladjax.models.glm.candidate import FamilyName
from tests.helpers import run_command


@pytest.mark.slow
def test_mixture_from_a_file_to_a_selection_and_a_loss_matrix(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"other": rng.random(400), "speed": rng.normal(size=400) + 8 * (rng.random(400) < 0.5)}
    )
    table.to_csv(tmp_path / "data.csv", sep=";", decimal=",")
    options = "--k", "1-3", "--delta", "0.1", "--losses", tmp_path / "losses.csv", "--json"
    content = json.loads(
        run_command("fit", "mixture", tmp_path / "data.csv", "--column", "speed", *options).stdout
    )
    assert content["selected"] == [["k=2"]]
    assert content["params"]["k=2"]["means"] == pytest.approx([0, 8], abs=0.3)
    written = ladjax.read_losses(tmp_path / "losses.csv")
    assert list(written.mean() + np.array([2, 5, 8]) / 800) == pytest.approx(content["mean_loss"])


@pytest.mark.slow
def test_thermal_finds_its_columns_in_any_order(shared, tmp_path):
    table = pd.read_csv(shared / "data/thermal/prorocentrum.csv")
    table.assign(strain="a", flask=np.arange(148) % 3).iloc[:, ::-1].to_csv(tmp_path / "data.csv")
    done = run_command("fit", "thermal", tmp_path / "data.csv", "--tau", "0.25", "--json")
    content = json.loads(done.stdout)
    assert content["delta"] == pytest.approx([0.187], abs=5e-4)
    assert "briere1" in content["selected"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mixture"], "Choose one with --columns"),
        (["mixture", "--column", "z"], "no column 'z'"),
        (["mixture", "--k", "3-1"], "such as 1-5,8"),
        (["mixture", "--losses", "absent/out.csv"], "folder does not exist"),
        (["thermal"], "--temperature-column"),
        (["thermal", "--bound", "t_pk=3"], "t_pk=10,45"),
        (["regression", "a ~ z"], "the data have 'a', 'b', 'c'"),
        (["regression", "a ~ b", "c ~ b"], "different responses"),
    ],
)
def test_refusals_come_before_any_fitting(tmp_path, arguments, message, compilations):
    (tmp_path / "data.csv").write_text("a,b,c\n1.5,2.5,3.5\n2.5,3.5,1.5\n")
    done = run_command("fit", arguments[0], tmp_path / "data.csv", *arguments[1:])
    assert (done.exit_code, compilations) == (2, [])
    assert message in done.stderr


@pytest.mark.slow
def test_regression_from_a_file_to_a_selection_and_a_figure(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(size=600), "diet": rng.choice(["none", "a b"], 600)})
    table["y"] = rng.poisson(np.exp(1.0 * (table.diet == "none")))
    table.loc[[4, 9], "age"] = np.nan
    table.to_csv(path := tmp_path / "data.csv", sep=";", decimal=",", na_rep="NA")
    command = "fit", "regression", path, "y ~ .", "--family", "poisson", "--delta", "0.02"
    assert "--missing drop" in run_command(*command).stderr
    done = run_command(*command, "--missing", "drop", "--json", "--plot", tmp_path / "out.png")
    content = json.loads(done.stdout)
    assert (content["selected"], content["n"]) == ([["poisson: y ~ diet"]], 598)
    assert (tmp_path / "out.png").exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\nyes,None\nno,NA\nno,low\n", {"a": ["yes", "no", "no"], "b": ["None", None, "low"]}),
        ("a;b\n1,5;2\n;x\n2,5;4\n", {"a": [1.5, None, 2.5], "b": ["2", "x", "4"]}),
        ("a\tb\nu v\t1\nw\tNA\nw\t7\n", {"a": ["u v", "w", "w"], "b": [1, None, 7]}),
        ("a,b\n1.5,u\n<0.5,v\n2.5,u\n", "line 3, column 1"),
    ],
)
def test_a_regressions_table_keeps_its_text_and_its_gaps(tmp_path, text, expected):
    (path := tmp_path / "data.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ladjax.InputError, match=expected):
            ladjax.read_table(path, mixed=True)
    else:
        table = ladjax.read_table(path, mixed=True).astype(object)
        assert table.where(table.notna(), None).to_dict("list") == expected


def test_the_command_offers_every_family():
    assert get_args(FamilyName) == FAMILIES
