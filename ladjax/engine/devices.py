"""Shard the replicates of a chunk over every local device."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ladjax.numerics.device import current_device, jax_setting
from ladjax.support.types import PyTree

_SHARED, _BY_REPLICATE = PartitionSpec(), PartitionSpec("replicates")


def devices_for(rows: PyTree) -> tuple[jax.Device, ...]:
    """All the devices if each can have an equal part of these rows, and otherwise the default."""
    count = current_device().count
    if count > 1 and rows is not None and len(jax.tree.leaves(rows)[0]) % count == 0:
        return tuple(jax.local_devices())
    default = jax_setting("jax_default_device")
    return (jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default,)


def spread(arguments: tuple[PyTree, ...], devices: tuple[jax.Device, ...]) -> tuple[PyTree, ...]:
    """Place `(shared, rows)` on several devices, each with its part of the rows.

    For one device, only what lies on another is moved.
    """

    def moved(leaf: PyTree) -> PyTree:
        is_elsewhere = isinstance(leaf, jax.Array) and leaf.devices() != {*devices}
        return jax.device_put(leaf, devices[0]) if is_elsewhere else leaf

    if len(devices) == 1:
        return arguments if jax.local_device_count() == 1 else jax.tree.map(moved, arguments)
    return tuple(
        jax.device_put(part, NamedSharding(_mesh(devices), layout))
        for part, layout in zip(arguments, (_SHARED, _BY_REPLICATE), strict=True)
    )


def freely_sliced(array: jax.Array) -> jax.Array:
    """The same shards. On a mesh with explicit axes, JAX would refuse to take a part of them."""
    if not isinstance(sharding := array.sharding, NamedSharding):
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def by_replicate(
    function: Callable[..., PyTree], devices: tuple[jax.Device, ...]
) -> Callable[..., PyTree]:
    return jax.shard_map(
        function,
        mesh=_mesh(devices),
        in_specs=(_SHARED, _BY_REPLICATE),
        out_specs=_BY_REPLICATE,
        check_vma=False,
    )


@cache
def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), tuple(_BY_REPLICATE))
