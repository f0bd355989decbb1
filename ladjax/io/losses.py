"""Read a loss matrix from a file."""

from os import PathLike

import pandas as pd

from ladjax.checks import distinct_names
from ladjax.errors import InputError


def read_losses(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a comma-separated file with a header of model names and a row per observation."""
    try:
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a CSV file: {error}".strip()) from error
    names = distinct_names(cells.iloc[0].str.strip())
    if "" in names:
        raise InputError(f"{path}: column {names.index('') + 1} has no name. Name or remove it.")
    losses = cells.iloc[1:].apply(pd.to_numeric, errors="coerce").set_axis(names, axis=1)
    for row, column in zip(*losses.isna().to_numpy().nonzero(), strict=True):
        raise InputError(
            f"{path}: data row {row + 1}, column {names[column]!r} holds "
            f"{cells.iat[row + 1, column]!r}. Every cell must be a number."
        )
    return losses.reset_index(drop=True)
