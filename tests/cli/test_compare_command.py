import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from tests.helpers import N_PARAMS, run_command, run_python, sparse_normal_losses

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


def test_standard_input_a_model_table_groups_and_output_files(tmp_path):
    pd.DataFrame({"name": list("gfedcba"), "n_params": N_PARAMS[::-1]}).to_csv(
        tmp_path / "models.csv"
    )
    family = np.arange(500) // 2
    files = (
        "--plot",
        tmp_path / "a.svg",
        "--table",
        tmp_path / "a.xlsx",
        "--save",
        tmp_path / "a.ladjax",
    )
    options = "--models", tmp_path / "models.csv", "--groups", "family", "--delta", "0.3"
    done = run_command("compare", "-", *options, *files, input=FRAME.assign(family=family).to_csv())
    with pytest.warns(ladjax.LadjaxWarning, match="bias correction assumes"):
        expected = ladjax.compare(FRAME, n_params=N_PARAMS, delta=0.3, groups=family)
    assert done.stdout.strip() == str(expected) == str(ladjax.load(tmp_path / "a.ladjax"))
    assert_allclose(pd.read_excel(tmp_path / "a.xlsx")["score"], expected.scores[0], atol=1e-6)
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()


def test_sweep_takes_a_stack_and_names_from_the_model_table(tmp_path):
    stack = sparse_normal_losses(replicates=2)
    np.save(tmp_path / "stack.npy", stack)
    pd.DataFrame({"model": list("abcdefg"), "n_params": N_PARAMS}).to_csv(tmp_path / "models.csv")
    done = run_command(
        "sweep",
        tmp_path / "stack.npy",
        "--models",
        tmp_path / "models.csv",
        "--delta",
        "0.3",
        "--json",
    )
    content = json.loads(done.stdout)
    assert content["names"] == list("abcdefg")
    assert_allclose(content["scores"], ladjax.sweep(stack, n_params=N_PARAMS, delta=0.3).scores)


def command(*arguments, limit="", **environment):
    code = f"{limit}\nfrom ladjax.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )


@pytest.mark.slow
def test_absurd_requests_under_a_memory_cap_leave_the_output_alone(file, tmp_path):
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)"
    np.savetxt(tmp_path / "wide.csv", np.full((7, 100_000), 1.5), delimiter=",", fmt="%g")
    (tmp_path / "plot.png").write_text("precious")
    for arguments in (
        (file, "--draws", "1e12"),
        (file, "--draws", "2e7"),
        (tmp_path / "wide.csv",),
    ):
        done = command(
            "--no-cache",
            "compare",
            *arguments,
            "--n-params",
            COUNTS,
            "--plot",
            tmp_path / "plot.png",
            limit=cap,
        )
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert re.search(r"\d [GT]B", done.stderr)
    assert (tmp_path / "plot.png").read_text() == "precious"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The cache folder is moved the Linux way.")
def test_the_cache_is_used_can_be_turned_off_and_survives_damage(file, tmp_path, monkeypatch):
    monkeypatch.delenv("LADJAX_CACHE_DIR")

    def run(*first, cache=tmp_path / "cache"):
        done = command(*first, "compare", file, "--n-params", COUNTS, XDG_CACHE_HOME=str(cache))
        assert (done.returncode, done.stderr.count("\n"), done.stderr[:5]) == (0, 1, "Read ")
        return done.stdout

    expected = run("--no-cache")
    assert not (tmp_path / "cache").exists()
    assert run() == run() == run(cache=file) == expected
    entries = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert run() == expected
    assert all(entry.stat().st_size > 100 for entry in entries if entry.exists())


def test_help_loads_no_numerical_library():
    code = "import sys; from ladjax.cli import main; main(['--help'], standalone_mode=False)"
    code += "; print(*sys.modules)"
    assert not {"jax", "pandas", "scipy", "matplotlib"} & set(run_python(code).split())
