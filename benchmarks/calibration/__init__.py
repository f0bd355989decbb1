"""The manual's calibration tables. Each module's `main` prints the rows of its own."""

import click

REPLICATES = 2000
SIZES = (2, 7)


def row(*cells: object) -> None:
    """Print a row of a Markdown table. A float is a share, and is shown in percent."""
    texts = (f"{100 * cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    click.echo(f"| {' | '.join(texts)} |")
