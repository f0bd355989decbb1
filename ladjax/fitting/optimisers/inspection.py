"""What a user's optax optimiser does to each parameter, found by trying it on a bowl."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ladjax.engine.digests import Fingerprinted, fingerprinted
from ladjax.engine.programs import Program
from ladjax.errors import InputError
from ladjax.fitting.candidate import Params
from ladjax.fitting.optimisers.constraints import Layout
from ladjax.support.checks import listing
from ladjax.support.tracing import users_code

if TYPE_CHECKING:
    from optax import GradientTransformation

OptimiserState = Any  # A pytree of arrays, whose structure is the optimiser's own.

# The trial goes on while any parameter has not moved, since a schedule may release it late.
_FEWEST_STEPS, _MOST_STEPS = 50, 100_000


@dataclass(frozen=True)
class Stepper:
    """An optax optimiser on the vector of free parameters. It is hashable, and so can be static.

    Attributes:
        sees_tree: Whether it is given the parameters' own structure, as masks need, or the vector.
        code: One step, by which two optimisers are known to be the same.
        frozen: By leaf, whether it never moves it.
        decayed: By leaf, whether it pulls it towards 0 whatever the gradient.
    """

    optimiser: "GradientTransformation" = field(compare=False)
    layout: Layout
    sees_tree: bool
    code: Fingerprinted | None = None
    frozen: tuple[bool, ...] = ()
    decayed: tuple[bool, ...] = ()

    def with_code(self) -> "Stepper":
        def first_step(vector: Array) -> object:
            return self.step(lambda at: jnp.sin(at).sum(), vector, self.init(vector))

        return replace(self, code=fingerprinted(first_step, np.ones(self.layout.size))[0])

    def init(self, vector: Array) -> OptimiserState:
        return self.optimiser.init(self._shown(vector))

    def step(
        self, objective: Callable[[Array], Array], vector: Array, state: OptimiserState
    ) -> tuple[Array, OptimiserState, Array]:
        """The next vector and state, and the objective before the step."""
        import optax

        def of_shown(shown: Params) -> Array:
            return objective(_flat(shown))

        shown = self._shown(vector)
        value, gradient = jax.value_and_grad(of_shown)(shown)
        update, state = optax.with_extra_args_support(self.optimiser).update(
            gradient, state, shown, value=value, grad=gradient, value_fn=of_shown
        )
        return vector + _flat(update), state, value

    def _shown(self, vector: Array) -> Params:
        if not self.sees_tree:
            return vector
        return self.layout.structure.unflatten(self.layout.free_leaves(vector))


class _Trial(NamedTuple):
    steps: Array
    vectors: Array
    states: OptimiserState
    rose: Array
    fell: Array


def inspect_optimiser(
    optimiser: "GradientTransformation", layout: Layout, max_steps: int, model: str
) -> Stepper:
    """Refuses one that fails, climbs or does nothing."""
    subject = f"Model {model!r}: the optimiser"
    name, steps = _name_of(optimiser), min(max_steps, _MOST_STEPS)
    fix = (
        f"It is made of {name}. Use one that takes the parameters as they are, such as optax.adam."
    )
    try:
        with users_code(subject, fix):
            moves = _try_out(stepper := Stepper(optimiser, layout, True).with_code(), steps)
    except InputError as refusal:
        try:
            moves = _try_out(stepper := Stepper(optimiser, layout, False).with_code(), steps)
        except (AttributeError, LookupError, TypeError, ValueError):
            raise refusal from refusal.__cause__
    rose, fell, decayed = (
        np.array([leaf.any() for leaf in np.split(np.asarray(move), np.cumsum(layout.sizes))[:-1]])
        for move in moves
    )
    if (climbs := rose & ~fell).any():
        raise InputError(
            f"{subject} ({name}) moves {listing(compress(layout.names, climbs))} up the gradient. "
            "End a chain with optax.scale_by_learning_rate; and to leave parameters as they are, "
            "use optax.selective_transform, since optax.masked passes their gradients on."
        )
    if not fell.any():
        raise InputError(
            f"{subject} ({name}) moves no parameter. Give it a learning rate above 0, and a mask "
            "that leaves some free."
        )
    return replace(stepper, frozen=tuple((~fell).tolist()), decayed=tuple(decayed.tolist()))


@partial(Program, static=(0,))
def _try_out(stepper: Stepper, most_steps: Array) -> tuple[Array, Array, Array]:
    """By coordinate: whether it ever rose, ever fell, and shrank where there was no gradient."""
    # A bowl, from 1; and no slope at all, from 1 and from -1.
    curvatures, ones = jnp.array([1.0, 0.0, 0.0]), jnp.ones(stepper.layout.size)
    starts = jnp.stack([ones, ones, -ones])

    @jax.vmap
    def step(
        curvature: Array, vector: Array, state: OptimiserState
    ) -> tuple[Array, OptimiserState]:
        return stepper.step(lambda at: curvature * (at @ at) / 2, vector, state)[:2]

    def advance(trial: _Trial) -> _Trial:
        vectors, states = step(curvatures, trial.vectors, trial.states)
        before, after = trial.vectors[0], vectors[0]
        rose, fell = trial.rose | (after > before), trial.fell | (after < before)
        return _Trial(trial.steps + 1, vectors, states, rose, fell)

    def undecided(trial: _Trial) -> Array:
        all_moved = (trial.rose | trial.fell).all()
        return (trial.steps < _FEWEST_STEPS) | ((trial.steps < most_steps) & ~all_moved)

    first = _Trial(jnp.int32(0), starts, jax.vmap(stepper.init)(starts), ones < 0, ones < 0)
    last = lax.while_loop(undecided, advance, first)
    return last.rose, last.fell, last.vectors[1] - last.vectors[2] < 2 - 1e-12


def _flat(tree: Params) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def _name_of(optimiser: "GradientTransformation") -> str:
    """optax keeps no name, but its functions know which function made them."""

    def makers(init: object) -> list[str]:
        if not inspect.isfunction(init):
            return [type(optimiser).__name__]
        parts = inspect.getclosurevars(init).nonlocals.get("init_fns")
        own = init.__qualname__.partition(".")[0]
        return [name for part in parts for name in makers(part)] if parts else [own]

    names = [name for name in makers(optimiser.init) if name != "init_empty_state"]
    return " + ".join(dict.fromkeys(names)) or "a transformation without state"
