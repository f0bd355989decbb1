"""What makes two runs the same study, so that one may resume the other."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ladjax.atomic import FilePath
from ladjax.engine.checkpoint import Checkpoint, digest, read_manifest
from ladjax.engine.chunks import Execution, compute_chunks
from ladjax.engine.cluster import connected
from ladjax.engine.job import Arrays, Job
from ladjax.selection.scoring import Scoring

_PROBED_REPLICATES = 8
# On another device a draw or two may round to the other side of a tolerance.
_DRAWS_THAT_MAY_DIFFER = 3

Description = tuple[dict[str, Any], dict[str, str]]


@contextmanager
def executing(
    jobs: Sequence[Job],
    scoring: Scoring,
    describe: Callable[[], Description],
    *,
    progress: bool | None,
    client: Any,
    checkpoint: FilePath | None,
) -> Iterator[Execution]:
    """Connect to the cluster and open the checkpoint, if there are any.

    `describe` gives the study's settings and the digests of its code. The number of replicates is
    not among them, so that a study can be extended.
    """
    with connected(client) as open_client:
        store = None
        if checkpoint is not None:
            settings, code = describe()
            settings |= _scoring_settings(scoring)
            read_manifest(Path(checkpoint).expanduser(), settings)
            probe = {
                name: values for job in jobs for name, values in _probe(job, open_client).items()
            }
            tolerance = {"mean_loss": 0.0, "scores": _DRAWS_THAT_MAY_DIFFER / scoring.draws}
            store = Checkpoint(checkpoint, settings, probe, tolerance, code)
        yield Execution(progress, open_client, store)


def _probe(job: Job, client: Any) -> Arrays:
    """The first replicates' results. A sweep needs none: its inputs are hashed."""
    if job.inputs is not None:
        return {}
    starts = range(0, _PROBED_REPLICATES, job.chunk_size)
    spans = [range(start, min(start + job.chunk_size, _PROBED_REPLICATES)) for start in starts]
    chunks = [outputs for _, outputs in compute_chunks(replace(job, reduce=None), spans, client)]
    return {
        f"{name}:{job.label}": np.concatenate([outputs[name] for outputs in chunks])
        for name in ("mean_loss", "scores")
    }


def _scoring_settings(scoring: Scoring) -> dict[str, Any]:
    return {
        "draws": scoring.draws,
        "prior": [digest(jax.tree.leaves(scoring.prior)), scoring.scaled_prior],
        "temperature": None if scoring.temperature is None else float(scoring.temperature),
        "covariance": scoring.covariance,
        "within": scoring.within,
        "sampler": scoring.sampler,
    }
