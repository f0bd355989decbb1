"""Compile a call's programs for A100s that are not there, and follow its first chunk through them.

XLA's CUDA plugin compiles for a described device. Nothing can run on it, so within a chunk each
program returns stand-ins, which know their shapes and notice when the host reads them. A
callback to the host cannot even be compiled here.
"""

import math
import re
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# NVIDIA's figures for the A100 with 40 GB, in the form of XLA's GpuTargetConfigProto.
MEMORY = 42_298_834_944
_HARDWARE = {
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1_555_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}
_TARGET = (
    f"gpu_device_info {{{' '.join(f'{name}: {value}' for name, value in _HARDWARE.items())}}} "
    "platform_name: 'CUDA' device_description_str: 'A100' "
    "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 7}"
)
_COLLECTIVE = re.compile(r" (all-\w+|collective-\w+|reduce-scatter)[\w-]*\(")

# These spare the machine code its polish. The memory and the loops are settled before that.
_QUICKLY = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}


class StandIn:
    def __init__(self, like, owner):
        self.shape, self.dtype, self.ndim, self.owner = like.shape, like.dtype, like.ndim, owner
        self.nbytes = math.prod(like.shape) * like.dtype.itemsize

    def __len__(self):
        return self.shape[0]

    def __array__(self, dtype=None, copy=None):
        self.owner.bytes_to_host += self.nbytes
        # A flag that is set leads on to the programs for a second attempt.
        return np.ones(self.shape, self.dtype)


class Compiled(NamedTuple):
    """`rows` and `memory` are for one device. `loops` are the trip counts that are known."""

    name: str
    rows: int
    memory: int
    loops: list
    loops_follow_rows: bool
    collectives: list


class A100s:
    def __init__(self, count):
        topology = topologies.get_topology_desc(
            "a100", "cuda", target_config=_TARGET, topology=f"1x1x{count}"
        )
        self.devices, self.programs = tuple(topology.devices), {}
        self.alive, self.peak_bytes, self.bytes_to_host = weakref.WeakSet(), 0, 0

    def call(self, program, arguments):
        """Stand-ins for the program's results."""
        leaves, structure = program.flattened(arguments)
        shapes = [leaf if isinstance(leaf, StandIn) else jax.typeof(leaf) for leaf in leaves]
        key = program, structure, *((like.shape, like.dtype) for like in shapes)
        if key not in self.programs:
            shared = len(jax.tree.leaves(arguments[0])) if program.is_stage else len(leaves)
            self.programs[key] = self._compile(program, structure, shapes, shared)
        compiled, outputs = self.programs[key]
        others = sum(own.nbytes for own in self.alive if not any(own is leaf for leaf in leaves))
        self.peak_bytes = max(self.peak_bytes, others // len(self.devices) + compiled.memory)
        results = jax.tree.map(lambda like: StandIn(like, self), outputs)
        self.alive.update(jax.tree.leaves(results))
        return results

    def _compile(self, program, structure, shapes, shared):
        rows = shapes[shared].shape[0] if program.is_stage else 0
        is_spread = rows and rows % len(self.devices) == 0
        devices = self.devices if is_spread else self.devices[:1]
        mesh = Mesh(np.array(devices), ("replicates",))

        def trace(times):
            def placed(position, like):
                by_row = position >= shared
                shape = (times * like.shape[0], *like.shape[1:]) if by_row else like.shape
                layout = PartitionSpec("replicates") if by_row else PartitionSpec()
                return jax.ShapeDtypeStruct(shape, like.dtype, sharding=NamedSharding(mesh, layout))

            return program.trace([placed(*pair) for pair in enumerate(shapes)], structure, devices)

        traced, results = trace(1)
        executable = traced.lower(lowering_platforms=("cuda",)).compile(_QUICKLY)
        text, memory = executable.as_text(), executable.memory_analysis()
        compiled = Compiled(
            program.function.__name__,
            rows // len(devices),
            memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes,
            list(map(int, re.findall(r'"known_trip_count":\{"n":"(\d+)"', text))),
            # Each of several devices has the loops that one would.
            bool(rows) and len(devices) == 1 and _scans(traced.jaxpr) != _scans(trace(3)[0].jaxpr),
            _COLLECTIVE.findall(text),
        )
        return compiled, results.unflatten(traced.out_info)


def _scans(jaxpr):
    lengths = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan" and equation.params["length"] > 1:
            lengths.append(equation.params["length"])
        for inner in jaxprs_in_params(equation.params):
            lengths += _scans(inner)
    return lengths
