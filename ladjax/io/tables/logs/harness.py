"""What EleutherAI's lm-evaluation-harness writes with `--log_samples`.

A run leaves `MODEL/samples_TASK_TIME.jsonl` for each task, and its settings in
`MODEL/results_TIME.json`. A line is one document under one filter of the model's answers.
"""

import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ladjax.errors import InputError
from ladjax.io.content import read_content
from ladjax.io.tables.raw_table import RawTable

_SAMPLES = re.compile(r"samples_(.+)_(\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d(?:\.\d+)?)\.jsonl(\.\w+)?")
# What a line holds besides its metrics.
FIELDS = (
    *("doc", "target", "arguments", "resps", "filtered_resps", "filter", "metrics"),
    *("doc_hash", "prompt_hash", "target_hash"),
)


class Likelihood(NamedTuple):
    """A metric that is logged as a log-likelihood, perhaps paired with the document's length."""

    unit: str
    counted: str | None


_LIKELIHOODS = {
    "perplexity": Likelihood("nats", None),
    "word_perplexity": Likelihood("nats", "words"),
    "byte_perplexity": Likelihood("nats", "bytes"),
    "bits_per_byte": Likelihood("bits", "bytes"),
}


def task_and_time(path: Path) -> tuple[str, str] | None:
    """From the name of a file of samples."""
    match = _SAMPLES.fullmatch(path.name)
    return (match[1], match[2]) if match else None


def is_harness_log(table: RawTable) -> bool:
    return {"doc_id", "filtered_resps"} <= set(table.names)


def likelihood_of(table: RawTable, column: int) -> Likelihood | None:
    return _LIKELIHOODS.get(table.names[column]) if is_harness_log(table) else None


def likelihood_losses(
    table: RawTable, column: int, kind: Likelihood
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each document's total loss, and its length if that is logged."""
    if kind.counted is None:
        return -table.numbers(column), None
    pairs = np.empty((len(table.cells), 2))
    for row, cell in enumerate(table.cells.iloc[:, column]):
        try:
            total, length = map(float, json.loads(cell))
        except (TypeError, ValueError):
            total = length = math.nan
        if not (math.isfinite(total) and 0 <= length < math.inf):
            raise InputError(
                f"{table.place(row, column)}: {str(cell)[:40]!r} is not a finite log-likelihood "
                f"and a number of {kind.counted}. Evaluate that document again."
            )
        pairs[row] = total, length
    return -pairs[:, 0] / (math.log(2) if kind.unit == "bits" else 1), pairs[:, 1]


def require_alike_runs(paths: Iterable[Path], task: str) -> None:
    """Checkpoints and numbers of shots share a model's folder, and are no repeats of each other."""
    known = {path: settings for path in paths if (settings := _settings(path, task))}
    for path, settings in known.items():
        first_path, first = next(iter(known.items()))
        for name, value in settings.items():
            if value != first[name]:
                raise InputError(
                    f"{first_path} and {path} would be averaged as repeats, but their {name} "
                    f"differ: {first[name]!r} and {value!r}. Give each model or setting a folder "
                    "of its own, or list the files to read."
                )


def _settings(path: Path, task: str) -> dict[str, Any] | None:
    """Those of the run that wrote these samples, less its seeds. None if they are not at hand."""
    named = task_and_time(path)
    summary = named and next(path.parent.glob(f"*_{named[1]}.json"), None)
    if not summary:
        return None
    try:
        results = json.loads(read_content(summary).data)
        config, shots = results["config"], results.get("n-shot", {}).get(task)
        arguments = config.get("model_args") or {}
        if isinstance(arguments, str):
            arguments = dict(part.strip().partition("=")[::2] for part in arguments.split(","))
        return {
            "model_args": {key: str(value) for key, value in arguments.items() if key != "seed"},
            "numbers of shots": shots,
            "gen_kwargs": config.get("gen_kwargs"),
            "chat templates": results.get("chat_template_sha"),
            "system instructions": results.get("system_instruction_sha"),
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
