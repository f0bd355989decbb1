"""Generated tables and formulas, against statsmodels on a tidy copy of each table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import ladjax
from ladjax import InputError, models
from tests.helpers import slow

pytestmark = pytest.mark.filterwarnings("ignore:.*has collinear columns")

BARE_NAMES = ["Sepal.Length", "dose_\u00b5g", "class", "log", "T", "x.1", "body.size", "größe", "c"]
ODD_NAMES = ["body mass", "1", "a`+`b", "None", "p(x)", "y ~ x", "50%", "it's", "a|b", ".", "a\\b"]
# Each as we write it, and as patsy does. x and z are numbers, and z is positive; k is a count.
NUMERIC = [
    ("{x}", "x"),
    ("{z}", "z"),
    ("log({z})", "np.log(z)"),
    ("I({x}^2)", "I(x**2)"),
    ("I(-{x}^2 + 2 * {z})", "I(2 * z - x**2)"),
    ("scale({z})", "standardize(z)"),
    ("poly({x}, 2, raw=TRUE)", "np.column_stack([x, x**2])"),
    ("bs({z}, df=4)", "bs(z, df=4)"),
    ("ifelse({x} > 0, {z}, 0)", "np.where(x > 0, z, 0)"),
    ("pmax({x}, 0)", "np.maximum(x, 0)"),
    ("I(({x} > 0) + ({z} > 2))", "I(1 * (x > 0) + 1 * (z > 2))"),
]
CATEGORICAL = [
    ("{a}", "a"),
    ("{b}", "b"),
    ("as.factor({k})", "C(k)"),
    ("C({a}, Sum)", "C(a, Sum)"),
    ("relevel({b}, ref='v')", "C(b, Treatment('v'))"),
    ("I({x} > 0)", "I(x > 0)"),
    ("I({z} > 1.5 & !({x} > 1))", "I((z > 1.5) & (x <= 1))"),
    ("I({a} %in% c('p', 'r'))", "I(a != 'q')"),
]
SHAPES = ["{0}", "{0} + {1}", "{0} * {1}", "{0}:{1}", "{0} / {1}", "({0} + {1} + {2})**2"]
SHAPES += ["{0} * {1} - {0}", "{0} + {1}:{2}"]
FAMILIES = {
    "gaussian": ({}, sm.families.Gaussian()),
    "poisson": ({}, sm.families.Poisson()),
    "binomial": ({"link": "cloglog"}, sm.families.Binomial(sm.families.links.CLogLog())),
}


class Case(NamedTuple):
    tidy: pd.DataFrame
    names: dict[str, str]
    formulas: list[tuple[str, str]]
    form: str

    def as_given(self, tidy):
        table = tidy.rename(columns=self.names)
        if self.form == "pandas":
            return table
        lists = {name: [None if pd.isna(v) else v for v in table[name]] for name in table}
        return pl.DataFrame(lists) if self.form == "polars" else lists


def generated(seed, family, count):
    rng, n = np.random.default_rng(seed), 240
    tidy = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(0.5, 3, n)})
    tidy = tidy.assign(a=rng.choice(list("pqr"), n), b=rng.choice(list("uv"), n))
    tidy.loc[tidy.a == "r", "b"] = "u"  # An empty cell.
    tidy["k"], signal = rng.integers(0, 3, n), 0.2 * tidy.x + 0.3 * (tidy.a == "q")
    tidy["y"] = {
        "gaussian": signal + rng.normal(size=n),
        "poisson": rng.poisson(20 * np.exp(signal)),
        "binomial": rng.binomial(40, 1 / (1 + np.exp(-signal))),
    }[family]
    for column in rng.choice(["x", "z", "a", "y"], 2, replace=False):
        tidy[column] = tidy[column].mask(rng.random(n) < 0.05)
    tidy = tidy.sort_values(rng.choice(["x", "z", "a"]))
    names = dict(zip(tidy, map(str, rng.permutation(BARE_NAMES + ODD_NAMES)), strict=False))
    written = {
        own: name if name in BARE_NAMES else "`" + name.replace("`", "\\`") + "`"
        for own, name in names.items()
    }
    left = ("cbind({y}, 40 - {y})", "y + I(40 - y)") if family == "binomial" else ("{y}", "y")
    formulas = {f"{left[0]} ~ .".format(**written): f"{left[1]} ~ x + z + a + b + k"}
    while len(formulas) < count:
        factors = rng.permutation(NUMERIC + CATEGORICAL)[:3].T
        shape = rng.choice(["", "", "0 + "]) + rng.choice(SHAPES)
        ours, theirs = (f"{y} ~ {shape.format(*own)}" for y, own in zip(left, factors, strict=True))
        formulas[ours.format(**written)] = theirs
    return Case(tidy, names, list(formulas.items()), ["pandas", "polars", "dict"][seed % 3])


@pytest.mark.parametrize(
    ("seed", "family"),
    [(0, "gaussian"), *(slow(seed, list(FAMILIES)[seed // 3 % 3]) for seed in range(1, 9))],
)
def test_fits_and_predictions_are_those_of_statsmodels(seed, family):
    case, (options, their_family) = generated(seed, family, 14), FAMILIES[family]
    table, complete = case.as_given(case.tidy), case.tidy.dropna()
    candidates = [
        models.Formula(ours, family, columns=table, name=str(number), **options)
        for number, (ours, _) in enumerate(case.formulas)
    ]
    with pytest.raises(InputError, match=r'Values are missing in .* missing="drop"'):
        ladjax.fit(candidates, table)
    fits = ladjax.fit(candidates, table, missing="drop", baselines=False)
    assert len(fits.losses) == len(complete)
    # New rows, with a level absent and z within the spline's bounds, in cells that were fitted.
    new = complete.query("a != 'p' and 1 < z < 1.4")[:7].drop(columns="y")
    new = new.assign(x=1.001 * new.x, z=1.001 * new.z)
    predictions = fits.predict(case.as_given(new))
    for k, (ours, formula) in enumerate(case.formulas):
        y, design = patsy.dmatrices(formula, complete)
        # With redundant columns, statsmodels' iterations stop short of the optimum.
        basis = linalg.orth(np.asarray(design).T, rcond=1e-10)
        y, exog = np.squeeze(np.asarray(y)), np.asarray(design) @ basis
        is_linear = family == "gaussian"
        theirs = (
            sm.OLS(y, exog).fit() if is_linear else sm.GLM(y, exog, their_family).fit(tol=1e-12)
        )
        assert fits.n_params[k] == basis.shape[1] + is_linear, ours
        assert -fits.losses[:, k].sum() == pytest.approx(theirs.llf, abs=1e-6), ours
        expected = theirs.predict(np.asarray(patsy.dmatrix(design.design_info, new)) @ basis)
        assert_allclose(predictions[:, k], expected, 1e-6, 1e-7, err_msg=ours)


@pytest.mark.parametrize("seed", range(9, 21))
def test_designs_span_what_patsys_do_and_formulas_read_back(seed):
    """Many more formulas, since nothing is compiled."""
    case = generated(seed, "gaussian", 8)
    complete = case.tidy.dropna()
    table = case.as_given(complete)
    for ours, formula in case.formulas:
        stated = models.Formula(ours, columns=table)
        assert models.Formula(stated.formula).formula == stated.formula
        bound, theirs = stated.bound_to(table, {}), patsy.dmatrices(formula, complete)[1]
        made = bound.derive(table)
        design = np.column_stack(
            [np.full(len(theirs), bound.intercept), *map(made.get, bound.columns)]
        )
        ranks = map(np.linalg.matrix_rank, (design, theirs, np.hstack([design, theirs])))
        assert len(set(ranks)) == 1, ours
