"""Where a study's chunks run, and what makes two runs the same study, so that one may resume."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ladjax.arguments.options import Scoring
from ladjax.arguments.request import Request
from ladjax.engine.checkpoint import FORMULAS, GROUPS_FORMULAS, Checkpoint, Description
from ladjax.engine.chunks import Execution, collect, compute_chunks
from ladjax.engine.cluster import Client, connected, device_of_workers
from ladjax.engine.digests import digest
from ladjax.engine.job import Job, Record
from ladjax.engine.memory import Footprint, choose_chunk_size
from ladjax.engine.threads import one_blas_thread
from ladjax.errors import InputError
from ladjax.fitting.status import Status, has_converged
from ladjax.support.atomic import FilePath
from ladjax.support.limits import MOST_REPLICATES
from ladjax.support.storage import Content

PROBED_REPLICATES = 8
# OpenBLAS threads a Cholesky factor from about this size, and then fights our threads for cores.
_MODELS_FOR_BLAS_THREADS = 64
# On another device a draw or two may round to the other side of a tolerance.
_DRAWS_THAT_MAY_DIFFER = 3


@dataclass(frozen=True)
class RunOptions:
    """The arguments of `ladjax.sweep` that say how to run, and do not change the result."""

    chunk_size: int | None
    progress: bool | None
    client: "Client | str | None"
    checkpoint: FilePath | None

    def sizes_of_chunks(self, replicates: int, *footprints: Footprint) -> list[int]:
        """For each job. On a cluster it is the workers' device that decides."""
        with connected(self.client) as client:
            worker = None if client is None else device_of_workers(client)
        return [choose_chunk_size(self.chunk_size, replicates, own, worker) for own in footprints]

    def store(self, study: Description | None) -> Checkpoint | None:
        """The checkpoint, if there is one, and if nothing in the description speaks against it."""
        if self.checkpoint is None or study is None:
            return None
        store = Checkpoint.to_write(Path(self.checkpoint).expanduser())
        _require_counts_by_rank(store)
        store.require_same(study)
        return store

    @contextmanager
    def opened(
        self, jobs: Sequence[Job], scoring: Scoring, study: Description | None
    ) -> Iterator[Execution]:
        """Connect to the cluster and open the checkpoint, if there are any.

        The number of replicates is no part of a description, so that a study can be extended.
        """
        is_crowded = scoring.n_models >= _MODELS_FOR_BLAS_THREADS
        with connected(self.client) as client, one_blas_thread if is_crowded else nullcontext():
            if (store := self.store(study)) and study:
                store.record(study, _probe(jobs, client, store, study, scoring.draws))
            yield Execution(self.progress, client, store)

    def collect(
        self,
        job: Job,
        scoring: Scoring,
        describe: Callable[[], Description],
        check: Callable[[range, Record], None] | None = None,
    ) -> Record:
        """Every replicate's record. `check` is as in `Execution`."""
        with self.opened(
            [job], scoring, None if self.checkpoint is None else describe()
        ) as execution:
            return collect(job, replace(execution, check=check))


def describe_request(
    request: Request, grid: np.ndarray, about: Content, **settings: object
) -> Description:
    """What a sweep and a bootstrap both record, with their own `settings`."""
    settings |= {
        "seed": request.seed_state.tolist(),
        "names": request.table.names,
        "complexity": request.complexity.tolist(),
        "delta": [float(f"{value:.9g}") for value in grid],
    }
    clusters, weighting = request.clusters, request.weighting
    settings["groups"] = clusters and digest([clusters.of_row])
    strata = [] if weighting is None or weighting.strata is None else [weighting.strata]
    # Rounded, so that weights normalised on another processor are the same.
    settings["weighting"] = weighting and digest(
        [weighting.weights.astype(np.float32), weighting.counts, *strata]
    )
    settings |= request.scoring.settings() | ({FORMULAS: GROUPS_FORMULAS} if clusters else {})
    return Description(settings, about=about | {"n": request.n})


def _require_counts_by_rank(store: Checkpoint) -> None:
    """Collinear columns were once counted as parameters. Chunks without any are still right."""
    if FORMULAS not in store.manifest:
        for label in {*store.manifest.get("about", ()), "replicates"}:
            for span in store.saved_spans(label, MOST_REPLICATES):
                if (status := (store.read(label, span) or {}).get("status")) is None:
                    continue
                # A bootstrap keeps each fit's status, and a study their counts.
                is_bootstrap = label == "replicates"
                if np.any(
                    status == Status.COLLINEAR if is_bootstrap else status[..., Status.COLLINEAR]
                ):
                    raise InputError(
                        f"{store.folder} has fits with collinear columns, from before their "
                        "parameter counts were corrected. Name a new folder."
                    )
    store.manifest[FORMULAS] = 3


def _probe(
    jobs: Sequence[Job], client: "Client | None", store: Checkpoint, study: Description, draws: int
) -> Content:
    """The first replicates' results, which must repeat. A sweep needs none: its input is hashed."""
    chunks = [
        (whole, range(start, min(start + whole.chunk_size, PROBED_REPLICATES)))
        for whole in (replace(job, reduce=None) for job in jobs if job.inputs is None)
        for start in range(0, PROBED_REPLICATES, whole.chunk_size)
    ]
    records: dict[str, list[Record]] = {}
    for (job, _), record in compute_chunks(chunks, client):
        records.setdefault(job.label, []).append(record)
    probe, saved = {}, store.manifest.get("probe", {})
    for label, parts in records.items():
        means = probe[f"mean_loss:{label}"] = np.concatenate([part.mean_loss for part in parts])
        scores = probe[f"scores:{label}"] = np.concatenate([part.scores for part in parts])
        measures = {
            f"{field}:{label}": np.concatenate([getattr(part, field) for part in parts])
            for field in ("measures", "choices")
            if getattr(parts[0], field, None) is not None
        }
        probe |= measures
        if f"scores:{label}" not in saved:
            continue
        # A fit may amplify rounding. That is allowed where its code is known to be the same, and
        # where it did not converge.
        excused = np.zeros(means.shape, bool)
        if parts[0].status is not None:
            excused = ~has_converged(np.concatenate([part.status for part in parts]))
            excused &= np.isfinite(means) & np.isfinite(saved[f"mean_loss:{label}"])
            excused |= store.has_code_of(study, label) & np.array(study.is_compiled)
        same = np.isclose(saved[f"mean_loss:{label}"], means, rtol=1e-6, atol=0, equal_nan=True)
        compared, tolerance = same.all(axis=1), _DRAWS_THAT_MAY_DIFFER / draws
        if not (same | excused).all() or not np.allclose(
            saved[f"scores:{label}"][compared], scores[compared], atol=tolerance, equal_nan=True
        ):
            raise store.refusal()
        for name, values in measures.items():
            # A draw that rounds the other way moves a measure of the weights too.
            slack = tolerance * np.nan_to_num(np.abs(values)).max() if "choices:" in name else 1e-8
            before = saved.get(name, values)
            if not np.allclose(before[compared], values[compared], 1e-4, slack, equal_nan=True):
                raise store.refusal("its measures give other values")
    return probe
