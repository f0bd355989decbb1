import re
import shutil

import numpy as np
import pytest

import ladjax
from ladjax.support.report import visible
from tests.helpers import DELTA, N_PARAMS, NAMES, run_command, sparse_normal_losses
from tests.plots.examples import example

pytestmark = pytest.mark.slow
HOSTILE = [*NAMES[:5], "</script><img src=x onerror=\"document.title='run'\">", "<!--<script>"]

DESKTOP, PHONE = 1200, 360
# Each piece of text that is outside the page or a box that cuts it off, tiny, or on top of another.
UNREADABLE = """() => {
    const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    const faults = [], seen = [], range = document.createRange();
    while (walker.nextNode()) {
        const node = walker.currentNode, owner = node.parentElement;
        if (!node.data.trim() || !owner.checkVisibility()) continue;
        range.selectNodeContents(node);
        for (const box of range.getClientRects()) {
            const frames = [document.documentElement, owner.closest("table")].filter(Boolean);
            const isCut = frames.map((frame) => frame.getBoundingClientRect()).some(
                (frame) => box.left < frame.left - 1 || box.right > frame.right + 1);
            const overlaps = seen.some((other) =>
                Math.min(box.right, other.right) - Math.max(box.left, other.left) > 1 &&
                Math.min(box.bottom, other.bottom) - Math.max(box.top, other.top) > 4);
            const isTiny = parseFloat(getComputedStyle(owner).fontSize) < 12;
            if (isCut || overlaps || isTiny) faults.push(node.data);
            seen.push(box);
        }
    }
    return faults;
}"""
# Where things are on the screen, in pixels.
DRAWN = """() => {
    const all = (selector) => [...document.querySelectorAll(selector)];
    const box = (element) => element.getBoundingClientRect();
    const models = (some) => some.map((one) => Number(one.closest("[data-model]").dataset.model));
    const line = box(all("#tradeoff .within")[0]).top, plot = box(all(".plot")[0]);
    const depth = (dot) => box(dot).top + box(dot).height / 2 - line;
    return {
        line: plot.bottom - line,
        cursor: box(all("#scores .cursor")[0]).left,
        below: models(all(".dot").filter((dot) => depth(dot) > 1.5)),
        above: models(all(".dot").filter((dot) => depth(dot) < -1.5)),
        ringed: models(all(".ring").filter((ring) => getComputedStyle(ring).stroke != "none")),
        ranked: models(all("#ranked .row")),
        bars: all("#ranked .score i").map((bar) => box(bar).width / box(bar.parentElement).width),
        shaded: all("#ranked .track").map((track) =>
            box(track.querySelector("circle")).left + 3.5 - box(track.firstChild).right),
        outside: all(".dot").filter((dot) => box(dot).top < plot.top - 4 || box(dot).bottom >
            plot.bottom + 4 || box(dot).left < plot.left || box(dot).right > plot.right).length,
    };
}"""


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not installed.")
    with sync_playwright() as playwright:
        flags = ["--disable-quic", "--disable-background-networking"]
        yield (launched := playwright.chromium.launch(executable_path=program, args=flags))
        launched.close()


@pytest.fixture
def page(browser):
    """A tab of headless Chromium, which may open local files and nothing else."""
    with browser.new_context(offline=True) as context:
        yield context.new_page()


def show(page, result, folder, width):
    result.report(folder / "report.html")
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((folder / "report.html").as_uri())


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
        leaders.add(leader := page.locator("#ranked .name").first.get_attribute("title"))
        assert leader == visible(HOSTILE[result.scores_at(delta).argmax()])
    assert HOSTILE[5] in leaders
    assert page.locator("img, td i, .name b, title b").count() == 0
    assert (errors, len(requests)) == ([], 1)
    text = page.inner_text("body")
    for expected in (
        r"seed\s+41",
        rf"ladjax version\s+{ladjax.__version__}",
        "<i>mine",
        "near-ties",
    ):
        assert re.search(expected, text)


@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize("width", [DESKTOP, PHONE])
@pytest.mark.parametrize(("size", "kind"), [(5, "far"), (128, "terms")])
def test_the_figures_follow_the_slider_and_nothing_is_clipped(page, tmp_path, size, kind, width):
    losses, complexity, names, delta = example(size, kind)
    result = ladjax.compare(
        losses, complexity=complexity, names=names, delta=[delta, delta / 10], noise=1e6
    )
    show(page, result, tmp_path, width)
    gap, places = result.summary()["gap"].to_numpy(), []
    for position in np.linspace(0, int(page.get_attribute("#delta", "max")), 9).astype(int):
        page.fill("#delta", str(position))
        delta, drawn = float(page.inner_text("#value").replace(",", "")), page.evaluate(DRAWN)
        scores, ranked = result.scores_at(delta)[0], drawn["ranked"]
        assert [names[k] for k in sorted(drawn["ringed"])] == result.selected(delta)
        assert set(drawn["ringed"]) <= set(ranked)
        assert (gap[drawn["below"]] <= delta).all()
        assert (gap[drawn["above"]] > delta).all()
        assert drawn["bars"] == pytest.approx(np.sort(scores)[::-1][: len(ranked)], abs=0.011)
        assert drawn["bars"] == pytest.approx(scores[ranked], abs=0.011)
        is_clear = np.abs(drawn["shaded"]) > 2
        assert (np.less(drawn["shaded"], 0) == (gap[ranked] < delta))[is_clear].all()
        assert drawn["outside"] == 0
        places.append((drawn["line"], drawn["cursor"]))
    assert (np.diff(places, axis=0) > 2).all()
    page.click("summary")
    page.evaluate("scrollTo(0, 0)")
    assert page.evaluate(UNREADABLE) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    # The slider is still at hand beside the last figure.
    page.locator("figure").last.scroll_into_view_if_needed()
    assert 0 <= page.locator("#delta").bounding_box()["y"] < 800


@pytest.mark.parametrize(
    "style", ["white-space: nowrap", "font-size: 9px", "margin-bottom: -3em"], ids=str
)
def test_the_check_notices_unreadable_text(page, results, tmp_path, style):
    show(page, results["comparison"], tmp_path, PHONE)
    assert page.evaluate(UNREADABLE) == []
    page.add_style_tag(content=f"figcaption {{ {style} }}")
    assert page.evaluate(UNREADABLE)


@pytest.mark.filterwarnings("ignore::ladjax.LadjaxWarning")
@pytest.mark.parametrize("size", [1, 40])
def test_a_page_of_models_that_do_not_differ(page, tmp_path, size):
    losses = np.random.default_rng(0).normal(size=(50, 1)).repeat(size, axis=1)
    result = ladjax.compare(losses, complexity=np.ones(size))
    show(page, result, tmp_path, PHONE)
    selected = result.selected(float(page.inner_text("#value")))
    assert len(page.evaluate(DRAWN)["ringed"]) == len(selected) == size
    assert page.inner_text("#absent") == ("Not shown: 28 selected models." if size > 1 else "")
    assert page.evaluate(UNREADABLE) == []


@pytest.mark.parametrize("kind", ["replicates", "study"])
def test_other_results_have_a_sharp_picture_that_a_phone_scrolls(page, results, kind, tmp_path):
    show(page, results[kind], tmp_path, PHONE)
    assert page.get_attribute("img", "src").startswith("data:image/svg+xml")
    assert page.evaluate("document.images[0].width / document.images[0].naturalWidth") > 0.8
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    assert page.evaluate(UNREADABLE) == []
    assert "<b>x</b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_command_records_its_options_and_spares_its_input(tmp_path):
    assert run_command("demo", "--n", 700, "--report", tmp_path / "a.html").exit_code == 0
    assert re.search("ladjax demo.*--n.*700", (tmp_path / "a.html").read_text(encoding="utf-8"))
    done = run_command("compare", tmp_path / "a.html", "--report", tmp_path / "a.html")
    assert "would replace the input" in done.stderr
