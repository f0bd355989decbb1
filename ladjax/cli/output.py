"""Results on standard output, and in the files asked for."""

import json
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

import ladjax
from ladjax.cli.options import Outputs
from ladjax.support.report import visible

if TYPE_CHECKING:
    import pandas as pd

_COMPARISON_FIELDS = (
    *("names", "delta", "tau", "scores", "mcse", "between_factor", "within_factor"),
    *("complexity", "n_params", "n", "mean_loss", "aic", "bic", "caveats"),
)


def show(
    result: "ladjax.Comparison | ladjax.Replicates | ladjax.Study",
    content: Callable[[], object],
    outputs: Outputs,
) -> None:
    """Print the result, or `content()` as JSON. Then write the files, which may fail."""
    as_json, plot, table, save, report = outputs
    text = json.dumps(content(), default=lambda array: array.tolist()) if as_json else str(result)
    # A name that the terminal's encoding lacks is escaped, and does not end the run.
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
    if save:
        result.save(save)
    if table:
        ladjax.write_table(result.to_frame(), table)
    if plot or report:
        import matplotlib

        matplotlib.use("agg")
    if plot:
        result.plot(plot)
    if report:
        context = click.get_current_context()
        given = {
            parameter.opts[0]: _as_typed(context.params[str(parameter.name)])
            for parameter in context.command.params
            if context.get_parameter_source(str(parameter.name)) == ParameterSource.COMMANDLINE
        }
        words = context.command_path.removeprefix(context.find_root().command_path)
        result.report(report, settings={"command": f"ladjax{words}"} | given)


def _as_typed(value: object) -> object:
    return value[0] if isinstance(value, tuple) and len(value) == 1 else value


def say_what_was_read(frame: "pd.DataFrame") -> None:
    click.echo(visible(frame.attrs["account"]), err=True)


def records(frame: "pd.DataFrame") -> list[dict[str, object]]:
    """The rows for JSON, which has null in place of NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def show_comparison(result: "ladjax.Comparison", outputs: Outputs, **more: object) -> None:
    def content() -> dict[str, object]:
        fields = {field: getattr(result, field) for field in _COMPARISON_FIELDS}
        selected = [
            [name for name, score in zip(result.names, row, strict=True) if score > 0.5]
            for row in result.scores
        ]
        diagnostics = records(result.diagnostics().reset_index())
        return fields | {"selected": selected, "diagnostics": diagnostics} | more

    show(result, content, outputs)
