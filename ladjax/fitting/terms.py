"""Which terms the fitted regressions have."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import TYPE_CHECKING

import numpy as np

from ladjax.errors import InputError, warn
from ladjax.fitting.candidate import Candidate, Params
from ladjax.support.checks import listing
from ladjax.support.types import Floats, NumpyOrJax

if TYPE_CHECKING:
    import pandas as pd

Terms = tuple[str, ...] | None
_NEGLIGIBLE_SCORE = 0.01


def chosen_terms(candidates: list[Candidate], params: list[Params]) -> list[Terms] | None:
    """None unless some model is made of terms."""
    terms = [model.terms(own) for model, own in zip(candidates, params, strict=True)]
    return None if all(own is None for own in terms) else terms


def term_shares(
    candidates: list[Candidate], by_fold: Sequence[NumpyOrJax | None], data_set: int
) -> dict[str, dict[str, float]] | None:
    """For each search's size, the share of the folds that chose each term. Empty without folds."""
    shares: dict[str, dict[str, float]] = {}
    for model, chosen in zip(candidates, by_fold, strict=True):
        if model.searched:
            own = () if chosen is None else chosen[data_set].mean(axis=0).tolist()
            shares[model.name] = dict(zip(model.searched.terms, own, strict=False))
    return shares or None


def term_importance(terms: list[Terms] | None, scores: Floats, names: list[str]) -> "pd.Series":
    """Among the models whose terms are known, the share of the scores held by those with each."""
    import pandas as pd

    is_known = np.array([own is not None for own in terms or [None] * len(names)])
    if not (total := scores[is_known].sum()):
        raise InputError(
            "No model with a score has known terms. They are known for regressions that come from "
            "ladjax.fit, such as those of formula_candidates."
        )
    if unknown := list(compress(names, ~is_known & (scores > _NEGLIGIBLE_SCORE))):
        warn(
            f"The terms of {listing(unknown)} are not known, so the shares leave out their scores. "
            "Compare the regressions alone."
        )
    shares: dict[str, float] = {}
    for own, score in zip(terms or (), scores, strict=True):
        for term in own or ():
            shares[term] = shares.get(term, 0) + score / total
    series = pd.Series(shares, dtype=float, name="importance").rename_axis("term")
    return series.clip(upper=1).sort_values(ascending=False, kind="stable")


def term_changes(terms: list[Terms]) -> list[str]:
    """As in "+ age, - dose": how each model differs from the one before."""
    changes = []
    for before, after in pairwise(own or () for own in [(), *terms]):
        signed = [f"+ {term}" for term in after if term not in before]
        signed += [f"- {term}" for term in before if term not in after]
        changes.append(", ".join(signed[:6]) + (", ..." if len(signed) > 6 else ""))
    return changes


def search_sentence(terms: list[Terms], searched: Sequence[int], leader: int | None) -> str:
    """What a comparison of sizes does and does not say, to follow its answer."""
    if leader is not None and leader not in searched:
        return ""
    found = "" if leader is None else ", ".join(terms[leader] or ())
    return " This chooses a size, and not the terms." + (
        f" On all the rows, the search at that size has {found}; other data may give others."
        if found
        else ""
    )
