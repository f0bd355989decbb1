"""A list or a dict of fits that come from several sources."""

from collections.abc import Mapping
from dataclasses import replace

from ladjax.io.adapters.arviz import from_arviz, is_arviz_result
from ladjax.io.adapters.statsmodels import from_statsmodels, is_statsmodels_result
from ladjax.io.joining import join_tables
from ladjax.io.loss_table import LossTable, as_loss_table
from ladjax.support.alignment import is_frame
from ladjax.support.checks import distinct_names

_ADAPTERS = (is_statsmodels_result, from_statsmodels), (is_arviz_result, from_arviz)


def holds_fits(source: object) -> bool:
    """Whether it is for `from_mixed`, and not just columns or rows of numbers."""
    parts = list(source.values()) if isinstance(source, Mapping) else source
    if not isinstance(parts, list | tuple):
        return False
    # One of each type will do, since a list may be a million rows.
    return any(
        _has_table(part) or is_statsmodels_result(part) or is_arviz_result(part)
        for part in {type(part): part for part in parts}.values()
    )


def from_mixed(sources: Mapping[str, object] | list[object] | tuple[object, ...]) -> LossTable:
    """One table, with the models in the order given.

    A dict's key names a single model, and goes before the names of several, as "key: name". In a
    list, tables keep their names, and any other model is named by its place, as model_1.
    """
    is_named = isinstance(sources, Mapping)
    if not isinstance(sources, Mapping):
        sources = {f"model_{place}": source for place, source in enumerate(sources, 1)}
    sources = dict(zip(distinct_names(sources), sources.values(), strict=True))
    tables = {}
    for recognises, adapter in _ADAPTERS:
        # An adapter sees its models together, since it knows more of them than a table holds.
        if own := {key: source for key, source in sources.items() if recognises(source)}:
            table = adapter(own)
            if len(own) == len(sources):
                return table
            for k, key in enumerate(own):
                count = None if table.n_params is None else table.n_params[[k]]
                tables[key] = replace(
                    table, names=[key], losses=table.losses[:, [k]], n_params=count
                )
    for key, source in sources.items():
        if key in tables:
            continue
        if not (_has_table(source) or is_frame(source)):
            tables[key] = as_loss_table({key: source})
            continue
        table = as_loss_table(source.to_table() if hasattr(source, "to_table") else source)
        names = [key] if len(table.names) == 1 else [f"{key}: {name}" for name in table.names]
        tables[key] = replace(table, names=names) if is_named else table
    return join_tables([tables[key] for key in sources])


def _has_table(source: object) -> bool:
    """`Fits` belong to a later layer, and so are known by their method."""
    return isinstance(source, LossTable) or hasattr(type(source), "to_table")
