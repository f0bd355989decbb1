import os
import re
import shutil

import pytest

import ladjax
from ladjax.support.report import visible
from tests.helpers import DELTA, N_PARAMS, NAMES, run_command, sparse_normal_losses

pytestmark = pytest.mark.slow
HOSTILE = [*NAMES[:5], "</script><img src=x onerror=\"document.title='run'\">", "<!--<script>"]


@pytest.fixture
def page():
    """A tab of headless Chromium, which may open local files and nothing else."""
    from playwright.sync_api import sync_playwright

    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-quic"])
        yield browser.new_context(offline=True).new_page()
        browser.close()


def test_the_slider_gives_each_answer_and_names_stay_text(page, tmp_path):
    losses = sparse_normal_losses(5000)
    result = ladjax.compare(losses, n_params=N_PARAMS, delta=DELTA, names=HOSTILE, seed=41)
    result.report(tmp_path / "report.html", settings={"data": "<i>mine</i>"})
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((tmp_path / "report.html").as_uri())

    assert page.inner_text("#answer") == result.describe(0.75)
    leaders = set()
    for position in range(0, int(page.get_attribute("#delta", "max")), 9):
        page.fill("#delta", str(position))
        delta = float(page.inner_text("#value"))
        assert page.text_content("#answer") == result.describe(delta)
        leaders.add(page.locator("#leaders td").first.text_content())
        assert visible(HOSTILE[result.scores_at(delta).argmax()]) in leaders
    assert HOSTILE[5] in leaders
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True]
    assert (page.locator("i").count(), errors, len(requests)) == (0, [], 1)
    text = page.inner_text("body")
    for expected in (
        r"seed\s+41",
        rf"ladjax version\s+{ladjax.__version__}",
        "<i>mine",
        "near-ties",
    ):
        assert re.search(expected, text)


@pytest.mark.parametrize("kind", ["replicates", "study"])
def test_other_results_have_a_page_too(results, kind, tmp_path):
    results[kind].report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png" in text
    assert "<b>x</b>" not in text


def test_the_command_records_its_options_and_spares_its_input(tmp_path):
    assert run_command("demo", "--n", 700, "--report", tmp_path / "a.html").exit_code == 0
    assert re.search("ladjax demo.*--n.*700", (tmp_path / "a.html").read_text(encoding="utf-8"))
    done = run_command("compare", tmp_path / "a.html", "--report", tmp_path / "a.html")
    assert "would replace the input" in done.stderr
