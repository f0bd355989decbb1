"""Regressions stated by formulas, and their subsets by term."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from ladjax.errors import InputError
from ladjax.fitting.candidate import INTERCEPT, ROW_COLUMNS, Candidate, Fitter, Params, Shared
from ladjax.fitting.data import Data
from ladjax.models.formula.design import Design, as_table
from ladjax.models.formula.expressions import Factor
from ladjax.models.formula.terms import Statement, Term, parse, term_text
from ladjax.models.formula.values import Table, as_values, columns_read
from ladjax.models.glm.candidate import FamilyName, Glm
from ladjax.support.checks import listing
from ladjax.support.types import NumpyOrJax


class Formula(Candidate):
    """A regression stated as in R or statsmodels, fitted as a `Glm`. The data are a table.

    Text, boolean and Categorical columns are factors, and `C(site)` makes one of numbers. `a:b` is
    an interaction, `a * b` adds its main effects, `0 +` removes the intercept, and `offset(...)`
    has no coefficient. Any Python expression of the columns is a term, as in `log(dose)`,
    `I(age**2)` or `bs(age, df=4)`, so a formula is code: run only those that you trust. R's
    everyday spellings work too, such as `log(Petal.Width)`, `I(age^2)` and `ns(age, df=3)`.

    Args:
        formula: Such as "y ~ age + C(site)". A binomial response is 0 or 1, a factor whose second
            level is the success, `cbind(successes, failures)`, or a count with `trials`.
        family: As for `Glm`.
        link: As for `Glm`.
        trials: As for `Glm`.
        df: As for `Glm`.
        context: Your own functions and constants, by the names that the formula gives them.
        columns: The table or its column names, if the formula has a dot. That stands for all the
            columns but the response's and any row names.
        name: By default the family and the formula.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> rng = np.random.default_rng(0)
        >>> table = {"age": rng.normal(size=900), "site": rng.choice(["a", "b", "c"], 900)}
        >>> table["y"] = 2.0 * (table["site"] == "b") + rng.normal(size=900)
        >>> candidates = ladjax.models.formula_candidates("y ~ age * site", subsets="all")
        >>> ladjax.compare(ladjax.fit(candidates, table), delta=0.02).selected(0.02)
        ['gaussian: y ~ site']
    """

    learns_from_data = has_squared_error = True

    def __init__(
        self,
        formula: str | Statement,
        family: FamilyName = "gaussian",
        *,
        link: str | None = None,
        trials: str | int | None = None,
        df: float | None = None,
        context: Mapping[str, object] | None = None,
        columns: Iterable[object] | None = None,
        name: str | None = None,
    ) -> None:
        self._statement = formula if isinstance(formula, Statement) else parse(formula, columns)
        self.formula, self.family, self.trials = str(self._statement), family, trials
        self.link, self.df, self.context = link, df, dict(context or {})
        has_failures = family == "binomial" and trials is None
        if len(self._statement.responses) > 1 + has_failures:
            raise InputError(
                f"{self.formula} has several responses. Only the 'binomial' family takes two, the "
                "successes and the failures, in place of trials. For a sum, write I(a + b)."
            )
        # Making the GLM checks the options.
        glm = Glm(family, (), link=link, trials=trials, df=df)
        self._reserved = INTERCEPT, *glm.distribution.family.dispersions
        stated = glm.name.partition(":")[0]
        self.name = f"{stated}: {self.formula}" if name is None else str(name)

    def variables(self) -> Collection[str]:
        references = (name for factor in self._factors for name in factor.code.references.values())
        return {prefix for name in references for prefix in name.prefixes[name.is_called :]}

    def term_names(self) -> Collection[str]:
        terms = [":".join(sorted(map(str, term))) for term in self._statement.terms]
        return [*terms, INTERCEPT] if self._statement.intercept else terms

    def columns_among(self, names: Iterable[str]) -> list[str]:
        """Those of a table's columns that the formula reads. It refuses a table that lacks one."""
        columns = dict.fromkeys(names)
        each = (columns_read(factor, columns, self.context).values() for factor in self._factors)
        read = set[str]().union(*each)
        return [name for name in columns if name in read]

    def bound_to(self, source: object, shared: Shared) -> Candidate:
        if Formula not in shared:
            shared[Formula] = Design(), as_table(source)
        (design, table), statement = shared[Formula], self._statement
        unseen = [factor for factor in self._factors if factor not in design.coders]
        design.learn(unseen, table, self.context)
        for factor in statement.dotted.intersection(unseen):
            design.coders[factor].caveats += _label_caveats(factor, table)
            design.coders[factor].caveats += [
                f"The formula's dot makes a predictor of {name!r}, which is the column of {role}. "
                f"To leave it out, write '. - {factor}'. To keep it, name it in the formula."
                for role, name in shared.get(ROW_COLUMNS, {}).items()
                if name == factor.text
            ]
        trials = self.trials
        if isinstance(trials, str):
            trials = design.add_sum((Factor(trials, True),), "trials")
        elif len(statement.responses) == 2:
            trials = design.add_sum(statement.responses, "trials")
        is_binary = self.family in ("bernoulli", "binomial") and trials is None
        role = "binary response" if is_binary else "response"
        return BoundFormula(
            self,
            design,
            self._columns_by_term(design, statement.terms),
            response=design.add_sum(statement.responses[:1], role),
            offset=design.add_sum(statement.offsets, "offset") if statement.offsets else None,
            intercept=statement.intercept,
            trials=trials,
        )

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> Fitter:
        raise InputError(f"Model {self.name!r} has no columns yet. Give it to ladjax.fit.")

    def _columns_by_term(self, design: Design, terms: tuple[Term, ...]) -> dict[Term, list[str]]:
        statement = self._statement._replace(terms=terms)
        return design.add_terms(statement, self._reserved[not statement.intercept :])

    @property
    def _factors(self) -> list[Factor]:
        trials = [Factor(self.trials, True)] if isinstance(self.trials, str) else []
        return self._statement.factors + trials


class BoundFormula(Glm):
    """A formula as a GLM on the columns that it made of one table."""

    def __init__(
        self, stated: Formula, design: Design, by_term: dict[Term, list[str]], **parts: Any
    ) -> None:
        columns = chain.from_iterable(by_term.values())
        super().__init__(
            stated.family, columns, link=stated.link, df=stated.df, name=stated.name, **parts
        )
        self.stated, self.derive, self._design, self._by_term = stated, design, design, by_term
        self._coders = [design.coders[factor] for factor in stated._factors]
        self.data_caveats = tuple(text for coder in self._coders for text in coder.caveats)
        if row_names := stated._statement.row_names:
            self.data_notes = (f"The dot leaves out {listing(row_names)}, as row names.",)

    def bound_to(self, source: object, shared: Shared) -> Candidate:
        return self.stated.bound_to(source, shared)

    def variables(self) -> Collection[str]:
        return self.stated.variables()

    def columns_among(self, names: Iterable[str]) -> list[str]:
        read = {name for coder in self._coders for name in coder.read.values()}
        return [name for name in names if name in read]

    def terms(self, params: Params) -> tuple[str, ...]:
        return tuple(map(term_text, self._by_term))

    def term_widths(self, n_fixed: int) -> tuple[int, ...]:
        """Each term's number of columns, for a search in which every model has the first few.

        A term's columns must not depend on which other terms are chosen.
        """
        terms = list(self._by_term)
        for term in terms[n_fixed:]:
            if not any(self._design.coders[factor].spans_intercept for factor in term):
                continue
            least = (*terms[:n_fixed], *(t for t in terms[n_fixed:] if set(t) <= set(term)))
            if self.stated._columns_by_term(self._design, least)[term] != self._by_term[term]:
                raise InputError(
                    f"The columns of {term_text(term)} depend on which other terms are in the "
                    "model, so a search cannot take them as they are. Give the formula an "
                    "intercept and the terms inside each interaction, or put its first factor in "
                    "always."
                )
        return tuple(map(len, self._by_term.values()))

    def pooled_terms(self) -> list[str]:
        return [str(c.factor) for c in self._coders if c.has_knots or not c.is_row_wise]

    def check_held_out(self, data: Data, fitted: Data) -> None:
        self._require_row_wise()
        super().check_held_out(data, fitted)

    def predict(self, params: Params, x: Data) -> NumpyOrJax:
        self._require_row_wise()
        return super().predict(params, x)

    def _require_row_wise(self) -> None:
        if pooled := [coder.factor for coder in self._coders if not coder.is_row_wise]:
            raise InputError(
                f"{pooled[0]} depends on the whole column, so it would mean something else on new "
                "rows. Use center() or scale(), which remember the fitted data, or write the "
                "number into the formula."
            )


def _label_caveats(factor: Factor, table: Table) -> list[str]:
    """For a column that a dot took in. One called id or index may be data, and so it stays."""
    from ladjax.io.tables.columns import has_label_name

    if not has_label_name(factor.text) and factor.text not in ("X", "V1"):
        return []
    values = as_values(table[factor.text], factor.text)
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return []
    if len(np.unique(values)) < len(values) or (values != np.floor(values)).any():
        return []
    return [
        f"The dot made a predictor of {factor}, which seems to label the rows. Write - {factor} to "
        f"leave it out, or + {factor} if it is data."
    ]
