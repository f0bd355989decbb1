"""The levels of a categorical factor, and the columns that code them."""

from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ladjax.errors import InputError
from ladjax.models.formula.expressions import Factor
from ladjax.models.formula.functions import Categories, plain_level, reference_first
from ladjax.models.formula.limits import MOST_COLUMNS
from ladjax.models.formula.values import Labels, Values, is_traced
from ladjax.support.checks import listing
from ladjax.support.report import counted
from ladjax.support.types import NumpyOrJax


class Coding(NamedTuple):
    """The names of a factor's columns, and if it is categorical, their (levels, columns) values."""

    names: list[str]
    matrix: np.ndarray = np.empty((0, 0))


def text_caveats(categories: Categories, factor: Factor) -> list[str]:
    """Text that is really numbers or dates would become a factor with a level for each value."""
    import pandas as pd

    if categories.values.dtype.kind not in "OU" or categories.levels is not None:
        return []
    from ladjax.io.tables.text_columns import doubt_about_levels, doubt_about_spellings

    distinct = list(pd.Series(categories.values).dropna().unique()[: MOST_COLUMNS + 1])
    if not isinstance(categories, Labels):
        # Declaring a factor settles what it is, but not whether "a" and "a " are two levels.
        doubt = doubt_about_spellings(list(map(str, distinct)))
        return (
            [f"{factor} holds {doubt.holds}. {doubt.remedy}"] if doubt and doubt.is_certain else []
        )
    if (doubt := doubt_about_levels(distinct)) is None:
        return []
    advice = f"{doubt.remedy} If its values are levels as they stand, write C({factor})."
    if doubt.is_certain:
        raise InputError(f"{factor} holds {doubt.holds}. {advice}")
    return [f"{factor} was fitted as a factor, but holds {doubt.holds}. {advice}"]


def levels_of(categories: Categories, factor: Factor) -> dict[Hashable, Hashable]:
    """Each with its label. As stated; or else those that occur, in their own order or sorted."""
    import pandas as pd

    if categories.levels is not None:
        stated = list(islice(categories.levels, MOST_COLUMNS + 1))
        if len(stated) > MOST_COLUMNS:
            raise InputError(
                f"{factor} lists more than {MOST_COLUMNS:,} levels, which is the limit. List fewer."
            )
        levels = list(dict.fromkeys(map(plain_level, stated)))
    else:
        distinct = pd.Categorical(categories.values).remove_unused_categories().categories
        if not 2 <= len(distinct) <= min(MOST_COLUMNS, len(categories.values) - 1):
            raise InputError(
                f"{factor} has {counted(len(distinct), 'level')} in {len(categories.values):,} "
                f"rows. A factor needs from 2 to {MOST_COLUMNS:,}, and fewer than the rows. Leave "
                f"it out (after a dot, write - {factor}), or merge levels."
            )
        levels = list(map(plain_level, distinct))
    try:
        return reference_first(categories, levels)
    except ValueError as error:
        raise InputError(f"{factor} has {error}.") from None


def coding_of(
    factor: Factor, categories: Categories, levels: list[Hashable], reduced: bool
) -> Coding:
    import pandas as pd
    from formulaic.transforms import encode_contrasts

    try:
        coded = encode_contrasts(
            pd.Series(levels, dtype=object),
            categories.contrasts,
            levels=levels,
            reduced_rank=reduced,
            output="pandas",
        )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{factor} has the levels {listing(levels)}, and its contrasts do not fit them: {error}"
        ) from error
    pattern = coded.__formulaic_metadata__.get_format()
    names = [pattern.format(name=factor.text, field=column) for column in coded.columns]
    return Coding(names, np.asarray(coded, float))


def positions_among(levels: list[Hashable], values: Values, factor: Factor) -> NumpyOrJax:
    """Each row's level. One past the last stands for a missing value."""
    import pandas as pd

    if is_traced(values):
        matches = values[None] == np.array(levels)[:, None]
        return jnp.where(matches.any(axis=0), matches.argmax(axis=0), len(levels))
    codes, distinct = pd.factorize(values)
    known = {level: position for position, level in enumerate(levels)}
    if unknown := [plain_level(level) for level in distinct if level not in known]:
        raise InputError(
            f"{factor} has the level {listing(unknown)}, which is not among {listing(levels)}. A "
            "model cannot score a level that it was not fitted to: leave out those rows, or in a "
            "study list every level, as in C(site, levels=[1, 2, 3])."
        )
    return np.array([*(known[level] for level in distinct), len(levels)])[codes]
