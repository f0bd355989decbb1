import html
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import ladjax
from tests.helpers import NAMES

AWKWARD = [*NAMES, "y ~ a*b + I(x^2)", "50% & #1 | {2}", "δ ≤ Δ ≈ 1", "a--b", "two\nlines", "`q`"]
SHOWN = [name.replace("\x1b", "\\x1b").replace("\n", "\\n") for name in AWKWARD]


@pytest.fixture
def frame():
    errors = np.geomspace(1e-3, 1, len(AWKWARD))
    return pd.DataFrame({"model_name": AWKWARD, "n": 50, "risk": -1234.56789, "se": errors})


def test_markdown_renders_each_name_as_it_is(frame, tmp_path):
    from markdown_it import MarkdownIt

    ladjax.write_table(frame, tmp_path / "table.md")
    page = (
        MarkdownIt("commonmark").enable("table").render((tmp_path / "table.md").read_text("utf-8"))
    )
    cells = re.findall(r"<td[^>]*>(.*?)</td>", page)
    assert not any("<" in cell for cell in cells)
    assert list(map(html.unescape, cells[::4])) == SHOWN
    assert cells[1:4] + cells[-3:] == ["50", "-1234.5679", "0.0010", "50", "-1234.6", "1.0"]


def test_latex_has_each_row_with_its_signs_escaped(frame, tmp_path):
    ladjax.write_table(frame, tmp_path / "table.tex")
    lines = (tmp_path / "table.tex").read_text("utf-8").splitlines()
    assert lines[:3] == [r"\begin{tabular}{lrrr}", r"\hline", r"model\_name & n & risk & se \\"]
    assert lines[5] == r"\$a\_1 & 50 & $-$1234.5679 & 0.0018 \\"
    assert lines[6].startswith("{[}red]")
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines[4:-2]} == {3}


def test_letters_that_pdflatex_lacks_are_kept_and_named(tmp_path):
    with pytest.warns(ladjax.LadjaxWarning, match="cannot set '年', '齢'"):
        ladjax.write_table(pd.DataFrame({"年齢": [1]}), tmp_path / "table.tex")
    assert "年齢" in (tmp_path / "table.tex").read_text("utf-8")


def test_an_index_of_names_is_written_and_row_numbers_are_not(tmp_path):
    frame = pd.DataFrame({"n": [50, 100], "bic": [0.5, 0.75]}, index=[7, 3])
    for table, first in ((frame, "| n | bic |"), (frame.set_index("n").T, "|  | 50 | 100 |")):
        ladjax.write_table(table, tmp_path / "table.md")
        assert (tmp_path / "table.md").read_text().splitlines()[0] == first
    assert (tmp_path / "table.md").read_text().endswith("| bic | 0.5 | 0.75 |\n")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_the_latex_compiles(frame, tmp_path):
    ladjax.write_table(frame, tmp_path / "table.tex")
    paper = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")
