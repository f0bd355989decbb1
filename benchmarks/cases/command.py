"""Start-up and file reading."""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ladjax
from benchmarks.measure import Measurement, first_call, median_times, time_ratio, timed
from benchmarks.workloads import shared_file


def command() -> list[Measurement]:
    losses = shared_file("data/losses/thermal.csv")
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments: object) -> None:
            environment = os.environ | {"LADJAX_CACHE_DIR": cache, "LADJAX_NO_CACHE": ""}
            subprocess.run(
                [sys.executable, *map(str, arguments)],
                env=environment,
                check=True,
                capture_output=True,
            )

        compare = partial(
            python, "-m", "ladjax", "compare", losses, "--n-params", "4,4,4,4,5,5,6,7,8"
        )
        first = timed(compare)[1]
        seconds, help_seconds, import_seconds = median_times(
            compare,
            partial(python, "-m", "ladjax", "--help"),
            partial(python, "-c", "import jax, pandas"),
            repeats=5,
        )
    peer = "import jax, pandas"
    return [
        time_ratio(
            "ladjax compare, second run",
            peer,
            seconds,
            import_seconds,
            at_most=2,
            compile_seconds=first - seconds,
        ),
        time_ratio("ladjax --help", peer, help_seconds, import_seconds, at_most=0.5),
    ]


def csv() -> list[Measurement]:
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(np.arange(10), size=(100_000, 10))
    ).add_prefix("m")
    head, body = frame.to_csv(index=False).split("\n", 1)

    def score(path: Path) -> ladjax.Comparison:
        return ladjax.compare(ladjax.read_losses(path), n_params=range(10), delta=0.5)

    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        small.write_text(f"{head}\n{body}")
        large.write_text(f"{head}\n{body * 10}")
        result, _, compiling = first_call(partial(score, large))
        np.testing.assert_allclose(result.mean_loss - result.bias, frame.mean())
        seconds, small_seconds, pandas_seconds = median_times(
            partial(score, large), partial(score, small), partial(pd.read_csv, large), repeats=3
        )
    work = "Read and score 1,000,000 by 10"
    return [
        time_ratio(
            work, "100,000 rows", seconds, small_seconds, at_most=12, compile_seconds=compiling
        ),
        time_ratio(work, "pandas.read_csv", seconds, pandas_seconds, at_most=2),
    ]


def untidy_csv() -> list[Measurement]:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 10))).add_prefix("m")
    clean = frame.to_csv(index=False)
    holes = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.01)
    texts = {
        "CRLF": clean.replace("\n", "\r\n"),
        "a byte-order mark": "\N{BYTE ORDER MARK}" + clean,
        "Unicode minus signs": clean.replace("-", "\N{MINUS SIGN}"),
        "NA cells": holes.to_csv(index=False, na_rep="NA"),
    }

    def refuse(path: Path) -> None:
        with suppress(ladjax.InputError):
            ladjax.read_losses(path)
            raise AssertionError("Missing losses were accepted.")

    measurements = []
    with tempfile.TemporaryDirectory() as folder:
        tidy, untidy = Path(folder, "tidy.csv"), Path(folder, "untidy.csv")
        tidy.write_bytes(clean.encode())
        for kind, text in texts.items():
            untidy.write_bytes(text.encode())
            read = partial(refuse if kind == "NA cells" else ladjax.read_losses, untidy)
            if (found := read()) is not None:
                np.testing.assert_allclose(found, frame)
            times = median_times(read, partial(ladjax.read_losses, tidy), repeats=3)
            measurements.append(
                time_ratio(f"A file with {kind}", "the clean file", *times, at_most=3)
            )
    return measurements
