"""Posterior draws of pointwise log-likelihoods, from NumPyro, PyMC or CmdStan."""

import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ladjax.errors import InputError
from ladjax.io.adapters.arviz import labelled_vector
from ladjax.io.content import Source, as_utf8, read_content
from ladjax.io.loss_table import LossTable, as_loss_table
from ladjax.support.checks import finite_array, listing, one_of

Reduction = Literal["mean", "lppd", "waic"]


def from_draws(log_likelihoods: Mapping[str, Any], *, reduce: Reduction) -> LossTable:
    """Losses from each model's posterior draws of its pointwise log-likelihood.

    Args:
        log_likelihoods: By model: a (draws, n) or (chains, draws, n) array; the dict that
            `numpyro.infer.log_likelihood` returns; or an xarray with the dimensions chain and
            draw, or the ArviZ data that holds one, as from PyMC.
        reduce: Each way estimates something else, so there is no default.
            "mean" averages the loss over draws. That is about d / (2n) above the fitted loss,
            so no correction is added.
            "lppd" is the in-sample loss of the posterior predictive. Give `n_params` to correct it.
            "waic" estimates the predictive's out-of-sample loss, and needs no correction. Its
            effective numbers of parameters are the default complexities.
    """
    from scipy.special import logsumexp

    one_of(reduce, "reduce", ("mean", "lppd", "waic"))
    columns, counts = {}, []
    for name, given in log_likelihoods.items():
        draws, template = _draws_by_observation(given, name)
        variance = draws.var(axis=0, ddof=1)
        values = (
            draws.mean(axis=0)
            if reduce == "mean"
            else logsumexp(draws, axis=0) - math.log(len(draws))
        )
        losses = variance * (reduce == "waic") - values
        columns[name] = (
            losses
            if template is None
            else labelled_vector(template.copy(data=losses.reshape(template.shape)))
        )
        counts.append(variance.sum())
    n_params = np.array(counts) if reduce == "waic" else None
    return replace(
        as_loss_table(columns), n_params=n_params, held_out=reduce != "lppd", signed=True
    )


def from_cmdstan(
    files: Mapping[str, Source | Sequence[Source]], *, reduce: Reduction, variable: str = "log_lik"
) -> LossTable:
    """Losses from CmdStan's CSV output. Warm-up draws are left out.

    Args:
        files: By model, one file or a file for each chain.
        reduce: As for `from_draws`.
        variable: The generated quantity that holds the pointwise log-likelihood.
    """
    draws = {}
    for name, given in files.items():
        paths: Any = (
            [given] if isinstance(given, str | os.PathLike) or hasattr(given, "read") else given
        )
        chains = [_read_stan(path, variable) for path in paths]
        if len({chain.shape[1] for chain in chains}) != 1:
            raise InputError(
                f"Model {name!r} needs one or more files, all with the same observations."
            )
        draws[name] = np.concatenate(chains)
    return from_draws(draws, reduce=reduce)


def _draws_by_observation(given: Any, name: str) -> tuple[np.ndarray, Any]:
    """(draws, n) values, and an xarray of one draw if there are coordinates to keep."""
    given = getattr(given, "log_likelihood", given)
    variables = getattr(given, "data_vars", given)
    if isinstance(variables, Mapping):
        if len(variables) != 1:
            raise InputError(
                f"Model {name!r} has the variables [{listing(variables)}]. Pass the one "
                "that is observed."
            )
        (given,) = variables.values()
    template = None
    if {"chain", "draw"} <= set(getattr(given, "dims", ())):
        given = given.transpose("chain", "draw", ...)
        template = given.isel(chain=0, draw=0, drop=True)
    values = finite_array(given, f"The log-likelihood of model {name!r}")
    if template is not None:
        values = values.reshape(-1, template.size)
    elif values.ndim == 3:
        values = values.reshape(-1, values.shape[2])
    if values.ndim != 2 or len(values) < 2:
        raise InputError(
            f"Model {name!r} has shape {values.shape}. Give (draws, n) or (chains, draws, "
            "n), with 2 or more draws."
        )
    return values, template


def _read_stan(path: Source, variable: str) -> np.ndarray:
    import pandas as pd

    content = read_content(path)
    text = as_utf8(content).decode()
    settings = dict(reversed(re.findall(r"(?m)^#\s*(\w+)\s*=\s*(\S+)", text)))
    if settings.get("method", "sample") not in ("sample", "generate_quantities"):
        raise InputError(
            f"{content.name} comes from Stan's {settings['method']} method. Give the "
            "output of sample."
        )
    try:
        table = pd.read_csv(io.StringIO(text), comment="#", index_col=False)
    except ValueError as error:
        raise InputError(f"{content.name} is not a CmdStan CSV file: {error}") from error
    if len(table.columns) < 2 and re.search(r"[;\t]", table.columns[0]):
        raise InputError(f"{content.name} is not separated by commas. Give CmdStan's own file.")
    pattern = re.compile(rf"{re.escape(variable)}((?:\.\d+)+)")
    positions = {
        name: tuple(map(int, found[1][1:].split(".")))
        for name in table
        if (found := pattern.fullmatch(name))
    }
    if not positions:
        known = dict.fromkeys(name.split(".")[0] for name in table if "." in name)
        raise InputError(
            f"{content.name} has no columns {variable}.1 and so on. Set variable to one of "
            f"[{listing(known)}]."
        )
    warm_up = 0
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        warm_up = -(-int(settings["num_warmup"]) // int(settings.get("thin", 1)))
    values = table[sorted(positions, key=positions.__getitem__)].iloc[warm_up:]
    values = values.apply(pd.to_numeric, errors="coerce")
    for row, column in zip(*np.nonzero(~np.isfinite(values.to_numpy(float))), strict=True):
        raise InputError(
            f"{content.name}: {values.columns[column]} is not finite in draw {row + 1}. "
            "The run may have been cut short."
        )
    return np.asarray(values.to_numpy(float))
