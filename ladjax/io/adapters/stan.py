"""The CSV files of CmdStan and RStan."""

import io
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ladjax.errors import InputError, warned
from ladjax.io.adapters.draws import Reduction, from_draws
from ladjax.io.content import Source, as_utf8, read_content
from ladjax.io.joining import require_models
from ladjax.io.loss_table import LossTable
from ladjax.support.checks import listing, whole_number


def from_cmdstan(
    files: Mapping[str, Source | Sequence[Source]],
    *,
    reduce: Reduction,
    variable: str = "log_lik",
    warmup: int | None = None,
) -> LossTable:
    """Losses from Stan's CSV output: CmdStan's, its generated quantities, or RStan's `sample_file`.

    Warm-up draws are left out. A run that was cut short gets a warning, or an error if it ends
    within a draw.

    Args:
        files: By model, one file or a file for each chain.
        reduce: As for `from_draws`.
        variable: The generated quantity that holds the pointwise log-likelihood.
        warmup: How many rows at the start of each file are warm-up. It is needed only for generated
            quantities whose sampler's file has gone, since they do not say.
    """
    require_models(files, "files", "a file or a list of files")
    warmup = None if warmup is None else whole_number(warmup, "warmup", 0)
    draws = {}
    caveats: list[str] = []
    for name, given in files.items():
        is_one = (
            isinstance(given, str | os.PathLike) or hasattr(given, "read") or not np.iterable(given)
        )
        paths: Any = [given] if is_one else given
        chains = [_read_chain(path, variable, warmup, caveats) for path in paths]
        if len({chain.shape[1:] for chain in chains}) != 1:
            raise InputError(
                f"Model {name!r} needs one or more files, all with the same observations."
            )
        draws[name] = np.concatenate(chains)
    table = from_draws(draws, reduce=reduce, sample_axes=1)
    return replace(table, caveats=(*warned(caveats), *table.caveats))


class _Output(NamedTuple):
    name: str
    text: str
    settings: dict[str, str]

    @classmethod
    def read(cls, path: Source) -> "_Output":
        content = read_content(path)
        text = as_utf8(content).decode()
        pairs = re.findall(r"(?m)^#\s*(\w+)\s*=[ \t]*(.*?)(?: \(Default\))?[ \t]*$", text)
        return cls(content.name, text, dict(reversed(pairs)))

    def rows_before(self, position: int | None = None) -> int:
        return max(len(re.findall(r"(?m)^[^#\s]", self.text[:position])) - 1, 0)

    def planned(self) -> tuple[int, int | None]:
        """The rows of warm-up, and how many should follow if the settings say."""
        known = {name: int(value) for name, value in self.settings.items() if value.isdigit()}
        thin, steps = known.get("thin") or 1, known.get("num_warmup", known.get("warmup", 0))
        kept = known.get("num_samples", known["iter"] - steps if "iter" in known else None)
        saved = self.settings.get("save_warmup", "").lower() in ("1", "true")
        if (mark := self.text.find("# Adaptation terminated")) >= 0:
            warmup = self.rows_before(mark)
        elif saved and self.settings.get("algorithm", "").lower() != "fixed_param":
            warmup = -(-steps // thin)
        else:
            warmup = 0
        return warmup, None if kept is None else -(-kept // thin)


def _read_chain(path: Source, variable: str, warmup: int | None, caveats: list[str]) -> np.ndarray:
    output = _Output.read(path)
    method = output.settings.get("method", "sample").split(" ")[0]
    if method not in ("sample", "sampling", "generate_quantities"):
        raise InputError(
            f"{output.name} comes from Stan's {method} method. Give the output of sample."
        )
    values = _values(output, variable)
    planned, expected = output.planned()
    if method == "generate_quantities" and warmup is None:
        planned, expected = _plan_of_sampler(output, len(values), caveats)
    kept = values[planned if warmup is None else warmup :]
    for draw, *_ in zip(*np.nonzero(~np.isfinite(kept)), strict=True):
        raise InputError(
            f"{output.name}: {variable} is not finite in draw {draw + 1}. The run may have been "
            "cut short."
        )
    if expected is not None and len(kept) < expected and warmup is None:
        if not output.text.endswith("\n") or len(kept) < 2:
            raise InputError(
                f"{output.name} was cut short, in draw {len(kept):,} of {expected:,}. Run the "
                "sampler again, or delete the last line if enough draws remain."
            )
        caveats.append(
            f"{output.name} has {len(kept):,} of its {expected:,} draws, so the run was cut short. "
            "Let it finish, or give warmup to confirm that the file is as you want it."
        )
    return kept


def _plan_of_sampler(output: _Output, rows: int, caveats: list[str]) -> tuple[int, int | None]:
    """Generated quantities may have a row for each saved warm-up draw, and do not say so."""
    stated = Path(output.settings.get("fitted_params", ""))
    for path in (stated, Path(output.name).parent / stated.name):
        if path.is_file():
            sampler = _Output.read(path)
            warmup, total = sampler.planned()[0], sampler.rows_before()
            return (0 if rows == total - warmup else warmup), total - warmup
    caveats.append(
        f"{output.name} holds generated quantities, and the sampler's file {str(stated)!r} is not "
        "there to say whether warm-up draws were saved. All rows were used. Give warmup, even as 0."
    )
    return 0, None


def _values(output: _Output, variable: str) -> np.ndarray:
    """(rows, ...) in the variable's own shape, with NaN for what is not a number."""
    import pandas as pd

    try:
        table = pd.read_csv(io.StringIO(output.text), comment="#", index_col=False)
    except ValueError as error:
        raise InputError(f"{output.name} is not a Stan CSV file: {error}") from error
    if len(table.columns) < 2 and re.search(r"[;\t]", table.columns[0]):
        raise InputError(f"{output.name} is not separated by commas. Give Stan's own file.")
    pattern = re.compile(rf"{re.escape(variable)}((?:\.\d+)+|\[\d+(?:,\d+)*\])")
    positions = {
        name: tuple(map(int, re.findall(r"\d+", match[1])))
        for name in table
        if (match := pattern.fullmatch(name))
    }
    if not positions:
        known = dict.fromkeys(name.split(".")[0] for name in table if "." in name)
        raise InputError(
            f"{output.name} has no columns {variable}.1 and so on. Set variable to one of "
            f"[{listing(known)}]."
        )
    values = table[sorted(positions, key=positions.__getitem__)].apply(
        pd.to_numeric, errors="coerce"
    )
    shape = [len(set(axis)) for axis in zip(*positions.values(), strict=False)]
    shape = shape if np.prod(shape) == len(positions) else [len(positions)]
    return np.asarray(values.to_numpy(float)).reshape(len(values), *shape)
