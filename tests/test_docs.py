"""The README's and the manual's code blocks, the notebooks, and the site."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.manual import BLOCK, agrees, printed

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```" in path.read_text(encoding="utf-8")
]
REDUCED = {
    "quick_start": "",
    "shapley_mixtures": "sizes, ks, restarts, steps = [40, 120], np.arange(1, 4), 4, 1000",
    "ties_and_brier": "sizes, replicates = [50, 100], 64",
    "thermal_curves": "",
    "brook_trout": "ks, n_runs, fish = range(1, 4), 2, slice(None, None, 40)",
    "variable_selection": "sizes, effects, replicates = [100], [0.5], 32",
    "searches": "searches, ratios, predictors, replicates = ['forward'], [1.0], 9, 16",
    "neural_networks": "widths, rows, steps = [1, 4], 500, 200",
    "shao": "replicates = 64",
    "large_study": "sizes, replicates = [50], 200",
}
# They run a job on this machine and stop it, which is all that dask-jobqueue asks of SLURM.
SLURM = {
    "sbatch": 'cp "$1" job.$$; setsid bash job.$$ >/dev/null 2>&1 & echo "Submitted batch job $!"',
    "scancel": 'kill -- "-$1"',
}

pytestmark = pytest.mark.slow


@pytest.fixture
def readers_machine(request, tmp_path, monkeypatch):
    """Call it with the code to run. It gives that code the paper's data, if it uses any."""
    for name, script in SLURM.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    folders = tmp_path, Path(sys.executable).parent, os.environ["PATH"]
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, folders)))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__INTERFACE", "lo")
    monkeypatch.chdir(tmp_path)

    def prepare(code):
        reads_data = "ladjax.datasets" in code or "LADJAX_DATA" in code
        folder = request.getfixturevalue("shared") / "data" if reads_data else tmp_path
        monkeypatch.setenv("LADJAX_DATA", str(folder))

    return prepare


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_code_block_runs_and_prints_what_is_shown(page, readers_machine):
    blocks = BLOCK.findall(text := page.read_text(encoding="utf-8"))
    assert {language for language, _ in blocks} <= {"python", "sh", "text"}
    readers_machine("".join(code for _, code in blocks))
    shown = [code for language, code in blocks if language == "text"]
    assert shown or page.parent.name != "guides"
    for expected, found in zip(shown, printed(text), strict=True):
        assert agrees(expected, found), found
    # The README's shell commands install, so .ci/run types those.
    for language, code in blocks:
        if language == "sh" and page.name != "README.md":
            run("bash", "-euc", code)


def test_a_changed_word_or_number_is_noticed():
    assert agrees("gap 0.25 in\n12 rows", "gap 0.26 in 12 rows")
    for other in ("gap 0.28 in 12 rows", "gap 0.25 in 13 rows", "gap 0.25 in 12 columns", ""):
        assert not agrees("gap 0.25 in 12 rows", other)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.exhaustive
def test_every_notebook_is_saved_with_outputs_and_runs(path, readers_machine, monkeypatch):
    from tests import notebooks  # It needs the docs extra, which the quick tests do without.

    saved = path.read_text(encoding="utf-8")
    assert "image/png" in saved
    assert '"execution_count": null' not in saved
    readers_machine(saved)
    monkeypatch.delenv("MPLBACKEND")
    assert "image/png" in str(notebooks.execute(path, REDUCED[path.stem]))


def test_the_site_builds_without_warnings_and_covers_the_interface(tmp_path):
    import ladjax

    run(sys.executable, "-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "-d", tmp_path)
    site = "".join(page.read_text(encoding="utf-8") for page in tmp_path.glob("api/*/index.html"))
    assert [name for name in ladjax.__all__ if f'id="ladjax.{name}' not in site] == []


@pytest.mark.parametrize(("page", "folder"), [("contributing.md", ""), ("api/core.md", "core")])
def test_functions_are_where_the_manual_says(page, folder):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    places = re.findall(r"`([\w/]+\.py)` `(\w+)`", text)
    assert len(places) >= 6
    for file, function in places:
        assert f"\ndef {function}(" in (ROOT / "ladjax" / folder / file).read_text(encoding="utf-8")
