import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from tests.helpers import run_command

RNG = np.random.default_rng(0)
N = 240
ROWS = pd.DataFrame(
    {
        "groups": np.arange(N) // 4,
        "strata": np.arange(N) >= 80,
        "sample_weight": RNG.uniform(1, 3, N),
        "counts": RNG.integers(1, 9, N),
    }
).astype(float)
TOTALS = pd.DataFrame(
    RNG.normal([5.2, 5], 1, (N, 2)) * ROWS[["counts"]].to_numpy(), columns=["a", "b"]
)
RIGHT = pd.DataFrame(RNG.random((N, 2)) < [0.7, 0.8], columns=["a", "b"])
FLAGS = "--complexity", "1,2", "--delta", 0.1, "--prior", "scaled", "--within", "ties", "--json"
OPTIONS = {"complexity": [1, 2], "delta": 0.1, "prior": "scaled", "within": "ties"}


def answer(*arguments, **options):
    done = run_command(*arguments, *FLAGS, **options)
    assert done.exit_code == 0, done.stderr
    assert "Warning" not in done.stderr
    return json.loads(done.stdout)


def role_flags(names):
    pairs = zip(ROWS, names, strict=True)
    return [word for role, name in pairs for word in (f"--{role.replace('_', '-')}", name)]


def test_columns_describe_the_rows_of_a_file_a_stream_and_a_mapped_array(tmp_path):
    expected = ladjax.compare(TOTALS, **ROWS, **OPTIONS)
    table = TOTALS.join(ROWS)
    np.save(tmp_path / "table.npy", table.to_numpy())
    long = table.rename_axis("id").reset_index().melt(["id", *ROWS], None, "model", "loss")
    long.to_json(tmp_path / "log.jsonl", orient="records", lines=True, double_precision=15)
    for found in (
        answer("compare", "-", *role_flags(ROWS), input=table.to_csv(index=False)),
        answer("compare", tmp_path / "table.npy", *role_flags("3456")),
        answer("compare", tmp_path / "log.jsonl", *role_flags(ROWS)),
        answer("compare", tmp_path / "log.jsonl", "--metric", "loss", *role_flags(ROWS)),
    ):
        assert_allclose(found["mean_loss"], expected.mean_loss)
        assert_allclose(found["scores"], expected.scores, atol=1e-6)


def test_arrays_describe_the_rows_of_a_stack(tmp_path):
    stack, path = np.stack([TOTALS, TOTALS * 1.1]), tmp_path / "stack.npz"
    np.savez(path, a=-stack[..., 0], b=-stack[..., 1], **ROWS)
    found = answer("sweep", path, "--higher-is-better", *role_flags(ROWS))
    assert_allclose(found["scores"], ladjax.sweep(stack, **ROWS, **OPTIONS).scores, atol=1e-6)
    np.savez(path, losses=stack)
    assert "no array called 'n'" in run_command("sweep", path, "--counts", "n", *FLAGS).stderr


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    for name in RIGHT:
        log = pd.DataFrame({"task": ROWS["strata"], "id": range(N), "correct": RIGHT[name]})
        log.to_json(f"runs/{name}.jsonl", orient="records", lines=True)


def test_logs_are_files_folders_or_named(logs):
    scores = "--metric", "correct", "--higher-is-better"
    expected = ladjax.compare(-1.0 * RIGHT, strata=ROWS["strata"], noise=-0.25, **OPTIONS)
    for files in (
        ["runs", "--columns", "a,b"],
        ["runs/a.jsonl", "runs/b.jsonl"],
        ["x=runs/a.jsonl", "y=runs/b.jsonl"],
    ):
        found = answer("compare", *files, *scores, "--noise", 0.25, "--rows-needed", 0.01)
        assert_allclose(found["mean_loss"], -RIGHT.groupby(ROWS["strata"]).mean().mean())
        assert_allclose(found["tau"], expected.tau)
        assert found["rows_needed"] == [expected.rows_needed(0.1, 0.01)]
    assert found["names"] == ["x", "y"]
    pooled = answer("compare", "runs", "--columns", "a,b", *scores, "--strata", "false")
    assert_allclose(pooled["mean_loss"], -RIGHT.mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["runs"], "--higher-is-better"),
        (["runs", "--metric", "acc"], "one of 'correct'"),
        (["x=runs/a.jsonl", "y=runs/c.jsonl"], "y=runs/c.jsonl is not NAME=FILE"),
        (["runs", "--save", "runs/b.jsonl"], "would replace the input"),
        (["x=runs/a.jsonl", "y=runs/b.jsonl", "--save", "runs/b.jsonl"], "would replace input 2"),
        (["runs", "--rows-needed", 0.01], "needs a tolerance"),
        (["runs", "--higher-is-better", "--groups", "id", "--dependence", "serial"], "series"),
    ],
)
def test_mistakes_with_logs_are_refused(logs, arguments, message):
    done = run_command("compare", *arguments, "--complexity", "1,2")
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_fitted_losses_are_written_with_their_weights(tmp_path):
    data, losses = tmp_path / "data.csv", tmp_path / "losses.csv"
    pd.DataFrame({"y": TOTALS.a, "x": TOTALS.b, "w": ROWS.sample_weight}).to_csv(data, index=False)
    flags = "--sample-weight", "w", "--losses", losses, "--delta", 0.1, "--json"
    done = run_command("fit", "regression", data, "y ~ x", *flags)
    assert "compare --sample-weight sample_weight." in done.stderr
    flags = "--sample-weight", "sample_weight", "--n-params", "2,3", "--delta", 0.1
    again = json.loads(run_command("compare", losses, *flags, "--json").stdout)
    assert_allclose(again["mean_loss"], json.loads(done.stdout)["mean_loss"])
    assert "already settle" in run_command("compare", losses, *flags, "--rows-needed", 0.01).stdout
