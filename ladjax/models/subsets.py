"""Lists of regressions on some of the same terms: nested ones, all of them, or a search's sizes."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal, TypeVar, get_args

from ladjax.errors import InputError
from ladjax.fitting.candidate import Candidate
from ladjax.models.formula.candidate import Formula
from ladjax.models.formula.terms import parse, term_text
from ladjax.models.glm.candidate import ColumnName, FamilyName, Glm
from ladjax.models.search.best import MOST_FITTED_SUBSETS, require_feasible
from ladjax.models.search.candidate import Search
from ladjax.models.search.space import Space
from ladjax.support.checks import one_of, whole_number

Subsets = Literal["nested", "all", "forward", "best", "lasso"]
Term = TypeVar("Term")


def glm_candidates(
    family: FamilyName,
    columns: Iterable[ColumnName],
    *,
    subsets: Subsets = "nested",
    always: Iterable[ColumnName] = (),
    max_terms: int | None = None,
    **options: Any,
) -> list[Candidate]:
    """GLMs on subsets of `columns`, from none of them up. `ladjax.fit` runs them as one batch.

    Args:
        family: As for `Glm`.
        columns: The predictors to choose among.
        subsets: "nested" adds one column at a time in the order given; "all" gives every subset.
            "forward", "best" and "lasso" are searches, and give one candidate for each size.
        always: Predictors that every model has.
        max_terms: The most of `columns` that a model has. By default all of them.
        **options: Any of those of `Glm` but `name`.
    """
    optional, fixed = (
        [names] if isinstance(names, str) else list(names) for names in (columns, always)
    )

    def model(some: Sequence[ColumnName]) -> Glm:
        return Glm(family, [*fixed, *some], **options)

    return _candidates(model, optional, [()] * len(optional), fixed, str, subsets, max_terms)


def formula_candidates(
    formula: str,
    family: FamilyName = "gaussian",
    *,
    subsets: Subsets = "nested",
    always: Iterable[str] = (),
    columns: Iterable[object] | None = None,
    max_terms: int | None = None,
    **options: Any,
) -> list[Candidate]:
    """Formulas on subsets of the terms, from none of them up. `ladjax.fit` runs them as one batch.

    A factor's columns stay together, an interaction comes only with the terms inside it, and every
    model keeps the offset and the intercept.

    Args:
        formula: The largest model.
        family: As for `Glm`.
        subsets: "nested" adds one term at a time, main effects first; "all" gives every subset.
            "forward", "best" and "lasso" are searches, and give one candidate for each size.
        always: Terms of the formula that every model has.
        columns: As for `Formula`.
        max_terms: The most terms that a model has, besides `always`. By default all of them.
        **options: `link`, `trials`, `df` and `context`, as for `Formula`.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> rng = np.random.default_rng(0)
        >>> table = {f"x{j}": rng.normal(size=400) for j in range(30)}
        >>> table["y"] = table["x4"] - 2 * table["x17"] + rng.normal(size=400)
        >>> sizes = ladjax.models.formula_candidates(
        ...     "y ~ .", columns=table, subsets="forward", max_terms=6
        ... )
        >>> fits = ladjax.fit(sizes, table)
        >>> ladjax.compare(fits, delta=0.02).selected(0.02), fits.terms[2]
        (['gaussian: forward, 2 terms'], ('x4', 'x17'))
    """
    whole = parse(formula, columns)
    required = parse(
        f"y ~ {' + '.join([always] if isinstance(always, str) else always) or 1}"
    ).terms
    if unknown := [term for term in required if set(term) not in map(set, whole.terms)]:
        raise InputError(
            f"always has {':'.join(map(str, unknown[0]))}, which is not a term of {whole}. Add it "
            "there, written the same way."
        )
    fixed = [term for term in whole.terms if any(set(term) <= set(own) for own in required)]
    optional = [term for term in whole.terms if term not in fixed]
    factors = list(map(set, optional))
    inside = [
        tuple(j for j, other in enumerate(factors) if other < own) if len(own) > 1 else ()
        for own in factors
    ]

    def model(some: Sequence[Any]) -> Formula:
        return Formula(whole._replace(terms=(*fixed, *some)), family, **options)

    return _candidates(model, optional, inside, fixed, term_text, subsets, max_terms)


def _candidates(
    model: Callable[[Sequence[Term]], Glm | Formula],
    optional: list[Term],
    inside: Sequence[tuple[int, ...]],
    fixed: list[Term],
    text: Callable[[Term], str],
    subsets: Subsets,
    max_terms: int | None,
) -> list[Candidate]:
    """`inside` has, for each optional term, the positions of the earlier ones that it needs."""
    one_of(subsets, "subsets", get_args(Subsets))
    most = len(optional)
    if max_terms is not None:
        most = min(whole_number(max_terms, "max_terms", 0), most)
    if subsets == "nested" or not most:
        return [model(optional[:size]) for size in range(most + 1)]
    if subsets == "all":
        return [model([optional[j] for j in some]) for some in _all_subsets(inside, most)]

    largest, names = model(optional), tuple(map(text, optional))
    space = Space(names, (1,) * len(names), tuple(inside), len(fixed), most)
    if subsets == "best":
        require_feasible(space, largest.family == "gaussian")
    stated = largest.name.partition(":")[0]
    if subsets == "lasso" and stated.startswith(
        ("negative_binomial", "student_t", "gamma inverse")
    ):
        raise InputError(f"The lasso is not available for {stated!r}. Give subsets='forward'.")
    always = tuple(map(text, fixed))
    return [Search(largest, subsets, space, always, size) for size in range(most + 1)]


def _all_subsets(inside: Sequence[Collection[int]], max_terms: int) -> list[tuple[int, ...]]:
    """Positions of terms, from the fewest up."""
    subsets: list[tuple[int, ...]] = [()]
    for term, needed in enumerate(map(set, inside)):
        with_it = ((*some, term) for some in subsets if len(some) < max_terms and needed <= {*some})
        subsets += list(with_it)
        if len(subsets) > MOST_FITTED_SUBSETS:
            raise InputError(
                f"{len(inside)} terms have more than {MOST_FITTED_SUBSETS:,} subsets, which is the "
                "limit. Search among them, with subsets 'forward', 'best' or 'lasso'. Or lower "
                "max_terms, or move some to always."
            )
    return sorted(subsets, key=lambda some: (len(some), some))
