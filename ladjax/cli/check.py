"""`ladjax check`: whether this device gives the stored answers, and how fast."""

import json
import platform
import time
from typing import TYPE_CHECKING

import click

import ladjax
from ladjax.errors import described_error
from ladjax.support.checks import listing
from ladjax.support.quiet import recorded_warnings
from ladjax.support.report import number, visible

if TYPE_CHECKING:
    from ladjax.cli.check_cases import Case

_ROW = "| {:<9} | {:<7} | {:>10} | {:>7} | {:>10} | {:>19} |"


@click.command()
@click.argument("kernels", nargs=-1)
def check(kernels: tuple[str, ...]) -> None:
    """Run each kind of kernel on this device, against answers from a CPU.

    It prints a Markdown table to paste into a report, and exits with 1 if any answer differs. Name
    KERNELS, as the table does, to run only those.
    """
    import jax

    from ladjax.cli.check_cases import ANSWERS, CASES

    if unknown := [name for name in kernels if name not in CASES]:
        raise ladjax.InputError(
            f"Unknown kernel {listing(unknown)}. Choose from {', '.join(CASES)}."
        )
    devices, answers = jax.local_devices(), json.loads(ANSWERS.read_text())
    click.echo(
        f"ladjax {ladjax.__version__}, jax {jax.__version__}, Python {platform.python_version()}, "
        f"{platform.system()} {platform.machine()}\n"
        f"Devices: {len(devices)} x {devices[0].device_kind} ({devices[0].platform})\n"
    )
    click.echo(
        _ROW.format("Kernel", "Result", "Difference", "Allowed", "First call", "Second call")
    )
    click.echo(_ROW.format(*("-" * width for width in (9, 7, 10, 7, 10, 19))))
    problems = {}
    for name in kernels or CASES:
        if problem := _run(name, CASES[name], answers[name]):
            problems[name] = problem
    click.echo()
    for name, problem in problems.items():
        click.echo(visible(f"{name}: {problem}"))
    if problems:
        click.echo("Do not rely on those kernels here. JAX_PLATFORMS=cpu makes ladjax use the CPU.")
        raise SystemExit(1)
    click.echo(f"Every answer agrees, on the {devices[0].platform.upper()}.")


def _run(name: str, case: "Case", expected: list[float]) -> str:
    """Print one row, and say what went wrong, if anything."""
    import numpy as np

    differences, seconds = [], []
    try:
        # The caveats are about the small data sets, and not about the device.
        with recorded_warnings():
            for _ in range(2):
                start = time.perf_counter()
                differences.append(np.abs(case.run().ravel() - expected))
                seconds.append(time.perf_counter() - start)
    except Exception as error:
        click.echo(_ROW.format(name, "FAILED", "", "", "", ""))
        return f"it raised {described_error(error)}"
    difference = float(np.max(differences))
    agrees = difference <= case.tolerance
    cells = f"{difference:.0e}", f"{case.tolerance:.0e}", f"{seconds[0]:.1f} s"
    speed = f"{number(case.size / seconds[1])} {case.unit}/s"
    click.echo(_ROW.format(name, "agrees" if agrees else "DIFFERS", *cells, speed))
    return "" if agrees else f"its answer is off by {difference:.3g}."
