"""A result as one HTML page that needs no other file and no network."""

import base64
import hashlib
import html
import json
from collections.abc import Mapping
from importlib.resources import files

import numpy as np

from ladjax.results.comparison import Comparison
from ladjax.results.display import NAME_WIDTH, Shown
from ladjax.support.names import short_names
from ladjax.support.report import Column, Table, escape, exact_number, html_table, number, visible
from ladjax.support.storage import versions

_SLIDER_STEPS, _SHOWN_AT_EACH = 100, 6
_OWN_SETTINGS = (
    "n",
    "n_groups",
    "draws",
    "sampler",
    "covariance",
    "within",
    "dependence",
    "seed",
    "replicates",
    "methods",
    "distance",
)
_CREDIT = (
    "Made with ladjax. The method is from Jongwoo Choi, Neil A. Spencer and Jeffrey W. Miller, "
    "Robust model selection using likelihood as data."
)


def render_page(result: Shown, image: bytes, settings: Mapping[str, object]) -> str:
    report = result.sections()
    script, style = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("js", "css")
    )
    slider = _slider(result) if isinstance(result, Comparison) else ""
    parts = [f"<h1>{escape(report.title)}</h1>", slider]
    parts += [f'<p class="caveat"><b>Caveat:</b> {escape(text)}</p>' for text in report.caveats]
    parts += [
        "<h2>Figures</h2>",
        f'<img alt="Plots of the tables below" src="data:image/png;base64,{_base64(image)}">',
        "<h2>Tables</h2>",
        *map(html_table, report.tables),
        *(f"<p>{escape(note)}</p>" for note in report.notes),
    ]
    if isinstance(result, Comparison):
        parts += ["<h2>Diagnostics</h2>", html_table(_diagnostics(result))]
    parts += ["<h2>Settings and versions</h2>", html_table(_settings(result, settings))]
    if isinstance(result, Comparison):
        parts.append(
            f"<details><summary>All models</summary>{html_table(_models(result))}</details>"
        )
        parts.append(f"<script>{script}</script>")
    # Should a name ever escape its escaping, the browser would still run and fetch nothing.
    own_script = _base64(hashlib.sha256(script.encode()).digest())
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{own_script}'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{html.escape(visible(report.title))}</title><style>{style}</style></head>\n<body>\n"
        + "\n".join(parts)
        + f"\n<footer>{_CREDIT}</footer></body></html>\n"
    )


def _slider(result: Comparison) -> str:
    """The answers are worked out here, so that the page only has to show them."""
    standings, asked = result.standings, result.listed_deltas
    covering = standings.draws.covering_grid(_SLIDER_STEPS)
    # Even steps up to a far-out model would leap over all that happens just past the last switch.
    first = min([lead.start for lead in standings.leads[1:]], default=covering[-1] / 10)
    covering = np.append(covering, np.geomspace(first / 4, covering[-1], _SLIDER_STEPS // 2))
    # Rounded as they are printed, so that describe gives the same answer for the number shown.
    grid = np.unique([*(float(f"{delta:.3g}") for delta in covering), *asked])
    steps = []
    for delta, scores in zip(grid, result.scores_at(grid), strict=True):
        outside, chances = standings.outsiders(delta, scores), result.probability_within(delta)
        rows = [
            [
                visible(result.names[k]),
                f"{scores[k]:.2f}",
                f"{chances[k]:.2f}",
                "almost no chance of being within δ" if outside[k] else "",
            ]
            for k in np.argsort(-scores, kind="stable")[:_SHOWN_AT_EACH]
        ]
        answer = visible(standings.describe(delta, scores, result.names))
        steps.append({"delta": exact_number(delta), "answer": answer, "rows": rows})
    start = int(np.searchsorted(grid, asked[0])) if len(asked) else len(grid) // 4
    data = json.dumps(steps).replace("<", "\\u003c")
    headings = "<th>model</th><th>score</th><th>probability within δ</th><th></th>"
    return (
        '<section><label for="delta">Tolerance δ</label> '
        f'<input id="delta" type="range" min="0" max="{len(grid) - 1}" value="{start}"> '
        f'<output id="value" for="delta">{steps[start]["delta"]}</output>'
        f'<p id="answer" aria-live="polite">{escape(str(steps[start]["answer"]))}</p>'
        f'<table><thead><tr>{headings}</tr></thead><tbody id="leaders"></tbody></table></section>'
        f'<script id="steps" type="application/json">{data}</script>'
    )


def _diagnostics(result: Comparison) -> Table:
    checks = result.diagnostics()
    columns = [Column(name, list(map(number, checks[name]))) for name in ("statistic", "limit")]
    verdicts = Column("verdict", list(checks["verdict"]), numeric=False)
    title = "A check fails beyond its limit, and some only if the answer could change."
    return Table(title, [Column("check", list(checks.index), numeric=False), *columns, verdicts])


def _settings(result: Shown, more: Mapping[str, object]) -> Table:
    own = {name: getattr(result, name, None) for name in _OWN_SETTINGS}
    if isinstance(result, Comparison):
        asked = (
            result.listed_deltas.tolist()
            or f"{len(result.delta):,} from {result.delta.min():g} to {result.delta.max():g}"
        )
        own |= {
            "delta": asked,
            "draws": len(result.mean_draws),
            "temperature used": result.temperature,
        }
    recorded = getattr(result, "settings", None)
    writing = {f"{name}, for this page": version for name, version in versions().items()}
    listed = {k: v for k, v in {**more, **own, **(recorded or writing)}.items() if v is not None}
    columns = [
        Column("setting", list(map(str, listed)), numeric=False),
        Column("value", list(map(str, listed.values())), numeric=False),
    ]
    if not recorded:
        return Table("What this result records. Other settings may have shaped it too.", columns)
    return Table("With the same input, these give the same result.", columns)


def _models(result: Comparison) -> Table:
    summary = result.summary()
    columns = [Column("model", result.names, numeric=False)]
    if (labels := short_names(result.names, NAME_WIDTH)) != result.names:
        columns.append(Column("shortened to", labels, numeric=False))
    columns += [
        Column(name.replace("_", " "), [number(value, 6) for value in summary[name]])
        for name in summary
        if name not in ("aic", "bic")
    ]
    return Table("", columns)


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
