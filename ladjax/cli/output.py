"""Results on standard output."""

import json
from typing import Any

import click

import ladjax

_COMPARISON_FIELDS = (
    *("names", "delta", "tau", "scores", "mcse", "between_factor", "within_factor"),
    *("complexity", "n_params", "n", "mean_loss", "aic", "bic", "caveats"),
)


def show_comparison(result: "ladjax.Comparison", as_json: bool, **more: Any) -> None:
    if not as_json:
        click.echo(result)
        return
    content = {field: getattr(result, field) for field in _COMPARISON_FIELDS}
    content["selected"] = [result.selected(delta) for delta in result.delta]
    print_json(content | more)


def print_json(content: Any) -> None:
    click.echo(json.dumps(content, default=lambda array: array.tolist(), allow_nan=False))
