"""Shard the replicates of a chunk over every local device."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_BY_REPLICATE = PartitionSpec("replicates")
# XLA uses half of an AVX-512 register unless told otherwise. Other processors ignore this.
_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def device_count() -> int:
    """How many devices share a chunk. Under `jax.default_device`, that one alone."""
    return jax.local_device_count() if jax.config.values["jax_default_device"] is None else 1


def spread(rows: Any) -> Any:
    """Place arrays, whose first axis is the replicates, so that each device has an equal part."""
    return (
        rows if device_count() == 1 else jax.device_put(rows, NamedSharding(_mesh(), _BY_REPLICATE))
    )


def stage(function: Callable[[Any, Any], Any]) -> Any:
    """Compile `function(shared, rows)`, whose `rows` and result have a row per replicate.

    Each device runs it on its own rows, so they never communicate.
    """

    @partial(jax.jit, compiler_options=_COMPILER_OPTIONS)
    @wraps(function)
    def kernel(shared: Any, rows: Any) -> Any:
        if device_count() == 1 or len(jax.tree.leaves(rows)[0]) == 1:
            return function(shared, rows)
        specs = {"in_specs": (PartitionSpec(), _BY_REPLICATE), "out_specs": _BY_REPLICATE}
        return jax.shard_map(function, mesh=_mesh(), check_vma=False, **specs)(shared, rows)  # type: ignore[call-overload]

    return kernel


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), tuple(_BY_REPLICATE))
