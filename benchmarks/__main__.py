"""Run the benchmarks on whatever device JAX has: `python -m benchmarks [CASE ...]`."""

import importlib
import json
import os
import platform
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ladjax.support.report import Column, Report, Table

MODULES = {
    "scripts": ("scripts", "second_compare"),
    "compiling": ("new_method", "new_n", "many_programs", "many_subsets"),
    "sweep": ("sweep", "shared", "bootstrap"),
    "sampling": ("bartlett",),
    "scaling": ("many_models", "scaling", "streaming", "million", "model_map"),
    "studies": ("brier", "shao", "custom"),
    "regression": ("logistic", "linear", "subsets", "regression_variants", "formulas"),
    "search": ("forward", "lasso", "wide_search", "best_subset"),
    "rivals": ("mcs", "stacking", "numpy_generator", "external"),
    "fitting": ("mixtures", "regressions", "admixture"),
    "command": ("command", "csv", "untidy_csv"),
}
CASES = {case: module for module, cases in MODULES.items() for case in cases}


@click.command()
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--json", "json_path", type=Path, help="Also write the measurements to this file.")
@click.option("--plot", type=Path, help="Draw the scaling case to this file.")
@click.option("--inside", is_flag=True, hidden=True)
def main(cases: tuple[str, ...], json_path: Path | None, plot: Path | None, inside: bool) -> None:
    """Measure ladjax against its peers. With no CASES, run them all."""
    if inside:
        print(json.dumps(_run_here(*cases)))
        return
    runs = [_run_apart(case) for case in cases or CASES]
    rows = [row for run in runs for row in run["measurements"]]
    click.echo(_report(runs[0]["machine"], rows).as_text())
    if json_path:
        content = {"machine": runs[0]["machine"], "measurements": rows}
        json_path.write_text(json.dumps(content, indent=1) + "\n")
    if plot:
        from benchmarks.scaling_plot import draw_scaling

        draw_scaling(rows, plot)


def _run_apart(case: str) -> dict[str, Any]:
    """A process per case keeps compile time and peak memory its own."""
    click.echo(f"Running {case}", err=True)
    # Pinning OpenBLAS to an old processor would slow the peers.
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in pins}
    # Every case starts with no compiled code, and leaves none in the user's folder.
    environment["LADJAX_NO_CACHE"] = "1"
    command = [sys.executable, "-m", "benchmarks", "--inside", case]
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def _run_here(case: str) -> dict[str, Any]:
    import jax
    import numpy

    try:
        measurements = getattr(importlib.import_module(f"benchmarks.cases.{CASES[case]}"), case)()
    except (FileNotFoundError, ModuleNotFoundError) as error:
        click.echo(f"Skipped {case}: {error}", err=True)
        measurements = []
    machine = (
        f"{jax.device_count()} {jax.devices()[0].device_kind} device(s), {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, jax {jax.__version__}, NumPy {numpy.__version__}"
    )
    return {"machine": machine, "measurements": [asdict(row) for row in measurements]}


def _report(machine: str, rows: list[dict[str, Any]]) -> Report:
    def numbers(key: str, spec: str) -> list[str]:
        return ["" if row[key] is None else format(row[key], spec) for row in rows]

    columns = [
        Column("work", [row["work"] for row in rows], numeric=False),
        Column("against", [row["against"] for row in rows], numeric=False),
        Column("result", [f"{row['value']:.3g} {row['unit']}" for row in rows], numeric=False),
        Column("target", list(map(_verdict, rows)), numeric=False),
        Column("ours s", numbers("seconds", ".3g")),
        Column("peer s", numbers("peer_seconds", ".3g")),
        Column("compile s", numbers("compile_seconds", ".2f")),
        Column("peak MB", numbers("peak_megabytes", ".0f")),
    ]
    return Report(machine, [Table("Peak memory is the whole process's, peer included.", columns)])


def _verdict(row: dict[str, Any]) -> str:
    if row["at_least"] is not None:
        return f">= {row['at_least']:g}: {'met' if row['value'] >= row['at_least'] else 'MISSED'}"
    if row["at_most"] is not None:
        return f"<= {row['at_most']:g}: {'met' if row['value'] <= row['at_most'] else 'MISSED'}"
    return ""


if __name__ == "__main__":
    main()
