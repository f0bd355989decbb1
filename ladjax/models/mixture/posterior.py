"""The ordinary Bayesian posterior on the number of mixture components, to compare LaD with."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ladjax.engine.effort import Effort
from ladjax.engine.keys import Seed, Stream, as_seed_state, replicate_key, stream_root
from ladjax.engine.programs import Program
from ladjax.engine.progress import progress_bar
from ladjax.engine.threads import map_on_threads
from ladjax.errors import InputError, warned
from ladjax.fitting.data import as_data
from ladjax.models.gaussian import finite_observations
from ladjax.models.mixture.jumps import jump
from ladjax.models.mixture.telescoping import (
    LEAST_VARIANCE,
    Chain,
    gibbs_step,
    log_components_given_occupied,
    start_chain,
)
from ladjax.results.mixture_posterior import MixturePosterior, describe_mixing
from ladjax.support.checks import whole_number
from ladjax.support.limits import MOST_COMPONENTS, require_memory
from ladjax.support.types import NumpyOrJax

# Between segments the progress bar moves, and Ctrl-C is heard.
_SEGMENT_STEPS = 500
_JUMPS, _MOST_JUMPS = 12, 10_000


def mixture_posterior(
    data: ArrayLike,
    *,
    max_components: int = 30,
    chains: int = 4,
    steps: int = 50_000,
    jumps: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> MixturePosterior:
    """The posterior on the number of components k of a normal mixture in one dimension.

    This is not LaD but its rival, which assumes that some k is right. When none is, it moves to
    ever larger k as n grows. The priors are the paper's: k uniform, weights Dirichlet(1), means
    N(midrange, range^2), variances InverseGamma(2, b), and b ~ Gamma(0.2, rate 10 / range^2).

    Args:
        data: (n,) observations.
        max_components: The largest k that the prior allows.
        chains: How many run as one batch, from different numbers of components. A warning says if
            they disagree.
        steps: Gibbs steps in each chain, rounded up to a multiple of 500. The first quarter are
            discarded.
        jumps: Proposals to split, merge, add or remove components before each Gibbs step, which
            alone stops mixing beyond a few hundred rows. By default there are none at first, and if
            the chains then disagree, they run on for as many steps with 12.
        seed: An int or a JAX key.
        progress: As for `ladjax.sweep`.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> x = np.random.default_rng(0).normal([-5, 5], size=(50, 2)).ravel()
        >>> posterior = ladjax.mixture_posterior(x, max_components=4, steps=30_000)
        >>> int(posterior.k[posterior.probabilities.argmax()]), posterior.chains_agree
        (2, True)
    """
    x = _scaled(data)
    most = whole_number(max_components, "max_components", most=MOST_COMPONENTS)
    chains, root = (
        whole_number(chains, "chains", 2),
        stream_root(as_seed_state(seed), Stream.CHAINS),
    )
    segments = -(-whole_number(steps, "steps") // _SEGMENT_STEPS)
    steps = segments * _SEGMENT_STEPS
    needed = chains * (16 * most * len(x) + 24 * steps) + 32 * most**2
    require_memory(needed, f"Running {chains:,} chains of {steps:,} steps", "Ask for fewer.")
    rounds = (0, _JUMPS) if jumps is None else (whole_number(jumps, "jumps", 0, _MOST_JUMPS),)

    with Effort.FULL.applied():
        state, log_components = start_chains(root, x, chains, most)
        for done, proposals in enumerate(rounds):
            numbers = range(done * segments + 1, (done + 1) * segments + 1)
            run = partial(_advance, root, x, log_components, proposals if most > 1 else 0)
            trace, collapsed = [], False
            with progress_bar(steps, "steps with jumps" if proposals else "steps", progress) as bar:
                for segment in numbers:
                    state, occupied = run(np.uint32(segment), state)
                    trace.append(np.asarray(occupied))
                    collapsed |= bool((np.asarray(state.variances) <= LEAST_VARIANCE).any())
                    bar.update(_SEGMENT_STEPS)
            result = _summarise(
                np.hstack(trace)[:, steps // 4 :], np.asarray(log_components), len(x)
            )
            if result.chains_agree or collapsed:
                break
    if not result.chains_agree:
        result.caveats.append(
            f"The chains have not mixed: {describe_mixing(result)}. The probabilities are rough. "
            "Raise steps."
        )
    if collapsed:
        result.caveats.append(
            "A component collapsed onto tied values, where this posterior is improper. Add noise "
            "of the size of the data's rounding, or use ladjax.models.GaussianMixture."
        )
    warned(result.caveats)
    return result


def _summarise(occupied: np.ndarray, log_components: np.ndarray, n: int) -> MixturePosterior:
    most = len(log_components)
    # Averaging P(k | occupied) has less noise than counting the draws of k.
    visits = np.array([np.bincount(chain - 1, minlength=most) / len(chain) for chain in occupied])
    return MixturePosterior(
        k=np.arange(1, most + 1),
        by_chain=visits @ np.exp(log_components),
        occupied=occupied,
        r_hat=_split_r_hat(occupied),
        n=n,
        caveats=[],
    )


def _advance(
    root: NumpyOrJax,
    x: NumpyOrJax,
    log_components: Array,
    jumps: int,
    segment: np.uint32,
    state: Chain,
) -> tuple[Chain, Array]:
    """One segment: of all chains as a batch, or with jumps, of each on a thread of its own."""
    if not jumps:
        return advance_chains(root, segment, state, x, log_components)

    def advance(chain: int) -> tuple[Chain, Array]:
        own = jax.tree.map(lambda leaf: np.asarray(leaf)[chain], state)
        return jax.device_get(
            advance_with_jumps(root, segment, chain, own, x, log_components, jumps)
        )

    outputs = [output for _, output in map_on_threads(advance, range(len(state.scale)))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


@partial(Program, static=(6,))
def advance_with_jumps(
    root: Array,
    segment: Array,
    chain: Array,
    state: Chain,
    x: Array,
    log_components: Array,
    jumps: int,
) -> tuple[Chain, Array]:
    def step(state: Chain, key: Array) -> tuple[Chain, Array]:
        jump_key, gibbs_key = jax.random.split(key)
        return gibbs_step(gibbs_key, jump(jump_key, state, x, jumps), x, log_components)

    key = jax.random.fold_in(replicate_key(root, segment), chain)
    return lax.scan(step, state, jax.random.split(key, _SEGMENT_STEPS))


@partial(Program, static=(2, 3))
def start_chains(root: Array, x: Array, chains: int, most: int) -> tuple[Chain, Array]:
    """Chains empty a component far sooner than they fill a new one, so none starts with few."""
    components = jnp.ceil(jnp.linspace(most / 3, most, chains))
    keys = jax.random.split(replicate_key(root, 0), chains)
    state = jax.vmap(lambda key, count: start_chain(key, x, count, most))(keys, components)
    return state, log_components_given_occupied(len(x), most)


@Program
def advance_chains(
    root: Array, segment: Array, state: Chain, x: Array, log_components: Array
) -> tuple[Chain, Array]:
    """The chains' states after one segment, and (chains, steps) counts of occupied components."""

    def advance(keys: Array, chain: Chain) -> tuple[Chain, Array]:
        return lax.scan(lambda now, key: gibbs_step(key, now, x, log_components), chain, keys)

    keys = jax.random.split(replicate_key(root, segment), (len(state.scale), _SEGMENT_STEPS))
    return jax.vmap(advance)(keys, state)


def _scaled(data: ArrayLike) -> np.ndarray:
    """The priors follow the data's range, so this changes no probability."""
    x = finite_observations(as_data(data), "mixture_posterior")
    if x.shape[1] != 1:
        raise InputError(
            f"data has {x.shape[1]} columns, but this posterior is for one. Choose it."
        )
    if not len(x) or not np.ptp(x):
        raise InputError("data needs at least 2 different values, since the priors use its range.")
    return np.asarray((x[:, 0] - x.min()) / np.ptp(x) - 0.5)


def _split_r_hat(trace: np.ndarray) -> float:
    halves = trace[:, trace.shape[1] % 2 :].reshape(2 * len(trace), -1)
    within, between = halves.var(axis=1).mean(), halves.mean(axis=1).var(ddof=1)
    if within == 0:
        return np.inf if between else 1.0
    return float(np.sqrt(1 + between / within))
