"""Where a study's chunks run, and what makes two runs the same study, so that one may resume."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ladjax.arguments.options import Scoring
from ladjax.arguments.request import Request
from ladjax.engine.checkpoint import FORMULAS, Checkpoint, Description, read_manifest
from ladjax.engine.chunks import Execution, choose_chunk_size, collect, compute_chunks
from ladjax.engine.cluster import connected
from ladjax.engine.digests import digest
from ladjax.engine.job import Arrays, Job
from ladjax.engine.threads import one_blas_thread
from ladjax.support.atomic import FilePath

_PROBED_REPLICATES = 8
# OpenBLAS threads a Cholesky factor from about this size, and then fights our threads for cores.
_MODELS_FOR_BLAS_THREADS = 64
# On another device a draw or two may round to the other side of a tolerance.
_DRAWS_THAT_MAY_DIFFER = 3


@dataclass(frozen=True)
class Running:
    """The arguments of `ladjax.sweep` that say how to run, and do not change the result."""

    chunk_size: int | None
    progress: bool | None
    client: Any
    checkpoint: FilePath | None

    def job(self, compute: Any, replicates: int, bytes_each: int, **more: Any) -> Job:
        size = choose_chunk_size(self.chunk_size, replicates, bytes_each, self.client is not None)
        return Job(compute, replicates, size, **more)

    @contextmanager
    def opened(
        self, jobs: Sequence[Job], scoring: Scoring, describe: Callable[[], Description]
    ) -> Iterator[Execution]:
        """Connect to the cluster and open the checkpoint, if there are any.

        The number of replicates is no part of a description, so that a study can be extended.
        """
        is_crowded = scoring.n_models >= _MODELS_FOR_BLAS_THREADS
        with connected(self.client) as client, one_blas_thread if is_crowded else nullcontext():
            store = None
            if self.checkpoint is not None:
                study, folder = describe(), Path(self.checkpoint).expanduser()
                study = study._replace(settings=study.settings | scoring.settings())
                read_manifest(folder, study.settings)
                probe = _probe(jobs, client)
                tolerance = {"mean_loss": 0.0, "scores": _DRAWS_THAT_MAY_DIFFER / scoring.draws}
                store = Checkpoint.to_write(folder, study, probe, tolerance)
            yield Execution(self.progress, client, store)

    def collect(
        self, job: Job, scoring: Scoring, describe: Callable[[], Description], check: Any = None
    ) -> Arrays:
        """Every replicate's outputs. `check` is as in `Execution`."""
        with self.opened([job], scoring, describe) as execution:
            return collect(job, replace(execution, check=check))


def describe_request(
    request: Request, grid: np.ndarray, about: dict[str, Any], **settings: Any
) -> Description:
    """What a sweep and a bootstrap both record, with their own `settings`."""
    settings |= {
        "seed": request.words.tolist(),
        "names": request.table.names,
        "complexity": request.complexity.tolist(),
        "delta": [float(f"{value:.9g}") for value in grid],
    }
    if request.clusters is not None:
        settings |= {"groups": digest([request.clusters.of_row]), FORMULAS: 2}
    settings.setdefault("groups", None)
    return Description(settings, about=about | {"n": request.n})


def _probe(jobs: Sequence[Job], client: Any) -> Arrays:
    """The first replicates' results. A sweep needs none: its inputs are hashed."""
    chunks = [
        (whole, range(start, min(start + whole.chunk_size, _PROBED_REPLICATES)))
        for whole in (replace(job, reduce=None) for job in jobs if job.inputs is None)
        for start in range(0, _PROBED_REPLICATES, whole.chunk_size)
    ]
    parts: dict[str, list[np.ndarray]] = {}
    for (job, _), outputs in compute_chunks(chunks, client):
        for name in ("mean_loss", "scores"):
            parts.setdefault(f"{name}:{job.label}", []).append(outputs[name])
    return {name: np.concatenate(found) for name, found in parts.items()}
