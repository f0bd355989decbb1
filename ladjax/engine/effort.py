"""How hard the compiler works. A small job spends its time compiling, and a long one running.

The size of the job decides, and never a clock, so a call rounds alike whenever it is made.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum

import jax

CompilerOptions = dict[str, bool | int]

# The numbers of values handled up to which each effort is the quickest from start to finish.
_MOST_FOR_LEAST, _MOST_FOR_MODEST = 2**22, 2**29
_FEWEST_PADDED_ROWS = 256


class Effort(IntEnum):
    """`LEAST` is for this package's own code alone.

    Unoptimised, a value may be rounded differently in two places, and other code may compare them.
    """

    LEAST = 0
    MODEST = 1
    FULL = 2

    @classmethod
    def suited_to(cls, values: float) -> "Effort":
        """For a job that handles about this many numbers."""
        if values <= _MOST_FOR_LEAST:
            return cls.LEAST
        return cls.MODEST if values <= _MOST_FOR_MODEST else cls.FULL

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Within this, programs are compiled with this effort and with 64-bit types."""
        token = current_effort.set(self)
        try:
            with jax.enable_x64(True):
                yield
        finally:
            current_effort.reset(token)

    def padded_length(self, n: int) -> int:
        """A length of at least n that nearby n share, and that wastes little of this job's time."""
        if self is Effort.LEAST:
            return max(1 << (n - 1).bit_length(), _FEWEST_PADDED_ROWS)
        return n + -n % (1 << max(n.bit_length() - 5, 0))

    @property
    def cpu_options(self) -> CompilerOptions:
        # XLA uses half of an AVX-512 register unless told otherwise. Other processors ignore this.
        options: CompilerOptions = {"xla_cpu_prefer_vector_width": 512}
        # Each part of a split program takes memory maps, and helps only if it has a core.
        options["xla_cpu_parallel_codegen_split_count"] = 1 if self is Effort.LEAST else 2
        options["xla_llvm_disable_expensive_passes"] = True
        if self is not Effort.FULL and jax.__version_info__ < (0, 11):
            # The older emitters compile in half the time. Later versions refuse the option.
            options["xla_cpu_use_fusion_emitters"] = False
        elif self is Effort.MODEST:
            options["xla_backend_optimization_level"] = 1
        if self is Effort.LEAST:
            options["xla_backend_optimization_level"] = 0
        return options


current_effort = ContextVar("effort", default=Effort.MODEST)
