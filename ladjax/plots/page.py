"""A result as one HTML page that needs no other file and no network."""

import base64
import hashlib
import html
from collections.abc import Mapping
from importlib.resources import files
from io import BytesIO

from matplotlib import rc_context
from matplotlib.figure import Figure

from ladjax.plots.explorer import Explorer
from ladjax.results.comparison import Comparison
from ladjax.results.display import NAME_WIDTH, Shown
from ladjax.support.names import short_names
from ladjax.support.report import Column, Table, escape, html_table, number, visible
from ladjax.support.storage import versions

# Shrunk further, a picture's smallest text could not be read, so it scrolls sideways instead.
_LEAST_PIXELS_PER_INCH = 80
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


def render_page(result: Shown, figure: Figure | None, settings: Mapping[str, object]) -> str:
    """A comparison needs no `figure`, since its own follow the slider."""
    report = result.sections()
    script, style = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("js", "css")
    )
    explorer = Explorer(result) if isinstance(result, Comparison) else None
    parts = [
        f"<h1>{escape(report.title)}</h1>",
        "<section>",
        explorer.slider() if explorer else "",
        *(f'<p class="caveat"><b>Caveat:</b> {escape(text)}</p>' for text in report.caveats),
        "<h2>Figures</h2>",
        explorer.figures() if explorer else "",
        _picture(figure) if figure else "",
        "</section>",
        "<h2>Tables</h2>",
        f'<div class="{"path-first" if explorer else ""}">',
        *map(html_table, report.tables),
        "</div>",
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


def _picture(figure: Figure) -> str:
    """An SVG as an image, in which no script can run and nothing can be fetched."""
    with rc_context({"svg.fonttype": "path", "svg.hashsalt": "ladjax"}):
        figure.savefig(image := BytesIO(), format="svg", dpi=200, metadata={"Date": None})
    least = round(_LEAST_PIXELS_PER_INCH * figure.get_figwidth())
    return (
        f'<div class="picture" tabindex="0"><img alt="Plots of the tables below" '
        f'style="min-width:{least}px" src="data:image/svg+xml;base64,{_base64(image.getvalue())}">'
        "</div>"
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
