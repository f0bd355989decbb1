"""What a formula makes of a table's names, text, missing values and order. Nothing is fitted."""

import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning, models
from ladjax.fitting.rows import split_labels, usable_rows
from ladjax.support import limits

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 40))


def bound(formula, table, family="gaussian", **options):
    return models.Formula(formula, family, columns=table, **options).bound_to(table, {})


def made(formula, table, **options):
    return bound(formula, table, **options).derive(table)


@pytest.mark.parametrize(
    "name", ["dose_\u00b5g", "None", "1", "a`+`b", "yield", "a b", "_term0_", "_alias0_", "'", "."]
)
def test_a_name_is_never_parsed(name):
    table, written = {name: X, "a": Y**2, "b": Y**3, "y": Y}, "`" + name.replace("`", "\\`") + "`"
    assert bound("y ~ .", table).columns == (name, "a", "b")
    assert_array_equal(made("y ~ .", table)[name], X)
    assert_allclose(made(f"y ~ exp({written})", table)[f"exp({written})"], np.exp(X))


def test_a_name_that_looks_like_something_else_is_kept_apart():
    assert bound("y ~ .", {"intercept": X, "y": Y}).columns == ("`intercept`",)
    assert bound("y ~ 0 + .", {"intercept": X, "y": Y}).columns == ("intercept",)
    with pytest.raises(InputError, match="both be called 'a:b'"):
        bound("y ~ . + a:b", {"a": X, "b": X**2, "a:b": X**3, "y": Y})
    # A constant of R's does not stand in for a column that new rows lack.
    with pytest.raises(InputError, match="needs the column 'T'"):
        bound("y ~ I(T * x)", {"T": X, "x": X, "y": Y}).derive({"x": X}, response=False)


def test_a_dotted_name_is_a_column_before_it_is_an_attribute():
    table = {"temp": np.full(40, np.nan), "temp.max": X, "x": X, "y": Y}
    model = models.Formula("y ~ exp(temp.max) + temp.max.abs() + x.abs()")
    assert model.columns_among(table) == ["temp.max", "x", "y"]
    assert not usable_rows(split_labels(table), [model], "drop").notes


@pytest.mark.parametrize(
    "left", ["scale(y.1)", "center(`y.1`)", "log(Q('y.1'))", "y.1.abs()", "y.1 / 2", "{y.1 + 1}"]
)
def test_a_dot_leaves_out_the_response(left):
    assert models.Formula(f"{left} ~ .", columns=["y.1", "y", "scale"]).formula.endswith(
        "~ y + scale"
    )


@pytest.mark.parametrize("name", ["rownames", "Unnamed: 0", "", "row.names", "__index_level_0__"])
def test_a_dot_leaves_out_row_names_and_says_so(name):
    table = {name: np.arange(40), "x": X, "y": Y}
    model = bound("y ~ .", table)
    assert (model.columns, len(model.data_notes)) == (("x",), 1)
    assert bound(f"y ~ . + `{name}`", table).columns == ("x", name)


def test_a_dot_doubts_an_id_and_a_misspelt_removal():
    table = {"id": RNG.permutation(40), "index": X, "year": np.arange(40), "y": Y}
    (caveat,) = bound("y ~ .", table).data_caveats
    assert "predictor of id" in caveat
    assert not bound("y ~ . + id", table).data_caveats
    with pytest.warns(LadjaxWarning, match="removes 'yaer'"):
        bound("y ~ . - yaer", table)
    with pytest.warns(LadjaxWarning, match=r"removes 'index'.* I\(a - b\)"):
        models.Formula("y ~ year - index")


@pytest.mark.parametrize(
    "formula", ["cbind(s, n - s) ~ x", "s + f ~ {x + z}", "{s + f} ~ 0 + {x ** 2}:z", "s - f ~ 1"]
)
def test_a_formula_is_shown_as_it_reads_back(formula):
    assert models.Formula(formula, "binomial").formula == formula


@pytest.mark.parametrize(
    "term",
    [
        "I(x > 0)",
        "np.where(x > 0, 1, 0)",
        "scale(x)",
        "bs(x, df=4)",
        "I(g == 'a')",
        "hashed(g, 3)",
        "on",
    ],
)
def test_a_missing_value_is_found_before_any_transform(term):
    table = {"x": list(X), "g": ["a", "b"] * 20, "on": [True, False] * 20}
    table = {name: [*own[:17], np.nan, *own[18:]] for name, own in table.items()} | {"y": Y}
    with pytest.raises(InputError, match=r'row 17 .* missing="drop"'):
        ladjax.fit(models.Formula(f"y ~ {term}"), table)


def test_a_traced_comparison_keeps_a_missing_value(x64):
    derive = bound("y ~ I(x > 0)", {"x": X, "y": Y}).derive
    columns = jax.jit(derive)({"x": np.array([1, np.nan, -1]), "y": Y[:3]})
    assert_array_equal(columns["I(x > 0)[T.True]"], [1, np.nan, 0])


def test_a_term_may_say_what_a_missing_value_means():
    table = {"x": np.r_[np.nan, X[1:]], "z": np.r_[0, np.nan, Y[2:]], "y": Y}
    for term in ("x.fillna(0)", "ifelse(is.na(x), 0, x)", "np.nan_to_num(x)"):
        assert_array_equal(made(f"y ~ {term}", table)[term], np.r_[0, X[1:]])
    column = made("y ~ I(x.fillna(0) > z)", table)["I(x.fillna(0) > z)[T.True]"]
    assert np.flatnonzero(np.isnan(column)).tolist() == [1]
    (caveat,) = bound("y ~ own(x)", table, context={"own": np.nan_to_num}).data_caveats
    assert "missing in 'x'" in caveat


@pytest.mark.parametrize("order", [np.argsort(X), np.argsort(-X), np.arange(40)])
def test_whether_a_term_is_row_wise_does_not_depend_on_the_order(order):
    table = pd.DataFrame({"x": X.round(), "z": Y, "y": Y**2}).iloc[order.repeat(60)]
    pooled = ["I(x - x.min())", "I(x / max(x))", "I(x > median(x))", "x.cummax()", "lag(z)"]
    pooled += ["x.clip(upper=x.quantile(0.9))", "I((x > 0) * (z - z.min()))"]
    row_wise = ["center(x)", "I(x > 0)", "poly(z, 2)", "np.maximum(x, z)", "cut(x, c(-9, 0, 9))"]
    model = bound("y ~ " + " + ".join(pooled + row_wise), table)
    assert model.pooled_terms() == pooled


def test_what_formulaic_says_of_a_transform_is_heeded():
    table = {"x": X, "g": list("abcdefghij") * 4, "y": Y}
    buckets = np.array([*made("y ~ 0 + hashed(g, levels=3)", table).values()])[:-1]
    assert buckets.shape == (3, 40)
    assert (buckets.sum(axis=0) == 1).all()
    basis = "bs(x, df=5, include_intercept=True)"
    assert [len(bound(f"y ~ {one} + {basis}", table).columns) for one in (0, 1)] == [5, 4]
    assert_allclose(made("y ~ exp10(x)", table)["exp10(x)"], 10**X)


@pytest.mark.parametrize(
    ("values", "holds"),
    [
        ([f"{value}%" for value in range(10)], "formatted numbers"),
        ([f"${value},200" for value in range(1, 11)], "formatted numbers"),
        ([*map(str, range(9)), "?"], "numbers as text"),
        ([*range(9), "n.d."], "numbers as text"),
        ([f"{day}/03/2021" for day in range(10, 20)], "dates"),
        ([datetime.date(2021, 3, day) for day in range(1, 11)], "dates"),
        (pd.date_range("2021", periods=10).to_numpy(), "dates"),
    ],
)
def test_text_that_is_no_factor_is_refused_unless_it_is_declared(values, holds):
    table = {"v": pd.Series(values).repeat(4).reset_index(drop=True), "y": Y}
    with pytest.raises(InputError, match=rf"v holds {holds}.*C\(v\)"):
        bound("y ~ v", table)
    model = bound("y ~ C(v)", table)
    assert not model.data_caveats
    assert sum(map(model.derive(table).get, model.columns)).sum() == 36


def test_dates_and_truth_values_become_exact_numbers():
    table = {"day": pd.date_range("1970-01-11", periods=40), "on": X > 0, "y": Y}
    columns = made("y ~ as.numeric(day) + exp(on)", table)
    assert_array_equal(columns["as.numeric(day)"], np.arange(10, 50))
    assert_allclose(columns["exp(on)"], np.where(X > 0, np.e, 1), rtol=1e-15)


def test_doubtful_levels_are_asked_about():
    def caveats(term, levels):
        return " ".join(bound(f"y ~ {term}", {"v": levels * 10, "y": Y}).data_caveats)

    assert "'?', which may mark a missing value" in caveats("v", ["a", "b", "c", "?"])
    assert "formatted numbers" in caveats("v", ["5%", "10%", "20%", "40%"])
    assert "stray spaces" in caveats("C(v)", ["a", "a ", "b", "c"])
    assert not caveats("v", ["none", "<18", "18-64", "65+"]) + caveats("C(v)", ["a", "b", "c", "?"])
    with pytest.raises(InputError, match="stray spaces"):
        caveats("v", ["a", "a ", "b", "c"])


OUTCOMES, ORDER = ["well", "ill", "ill", None, "well"] * 8, ["well", "ill"]
ORDERED = pd.Categorical(OUTCOMES, ORDER)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"y": ORDERED, "x": X}),
        pl.DataFrame({"y": pl.Series(OUTCOMES, dtype=pl.Enum(ORDER)), "x": X}),
        {"y": pl.Series(OUTCOMES, dtype=pl.Enum(ORDER)), "x": X},
        pa.table({"y": pa.array(ORDERED), "x": X}),
        {"y": pa.array(ORDERED), "x": pa.array(X)},
        pa.table({"y": pa.array(ORDERED), "x": X}).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_every_library_keeps_its_order_of_levels_through_a_drop(table):
    model = models.Formula("y ~ .", "binomial", columns=table)
    kept = usable_rows(split_labels(table), [model], "drop").source
    assert_array_equal(model.bound_to(kept, {}).derive(kept)["y[T.ill]"], [0, 1, 1, 0] * 8)


@pytest.mark.parametrize(
    "levels",
    [
        pl.Series(list("abcd") * 10, dtype=pl.Enum(list("abcd"))),
        pl.Series(list("abcd") * 10, dtype=pl.Categorical),
        pa.array([1, 2, 3, 4] * 10).dictionary_encode(),
    ],
)
def test_any_librarys_factor_is_no_slope_of_a_glm(levels):
    assert len(bound("y ~ g", {"g": levels, "y": Y}).columns) == 3
    with pytest.raises(InputError, match="Formula"):
        ladjax.fit(models.Glm("gaussian", ["g"]), {"g": levels, "y": Y})


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("C(k, levels=range(10**12))", "2,000 levels"),
        ("factor(k, 1:100000000000)", "2,000 levels"),
        ("hashed(k, 10**9)", "2,000 levels"),
        *((f"{basis}(x, 10**9)", "limit of 2,000") for basis in ("poly", "bs", "ns", "cr", "cut")),
        (" * ".join(f"I(x + {shift})" for shift in range(40)), "2,000 terms"),
        (f"({' + '.join(f'I(x + {shift})' for shift in range(16))})^1000000000", "2,000 terms"),
        (":".join(f"I(x > {shift / 40})" for shift in range(40)), "2,000 columns"),
    ],
    ids=lambda text: text[:20],
)
def test_a_size_is_checked_before_it_is_built(terms, limit):
    with pytest.raises(InputError, match=limit):
        bound(f"y ~ {terms}", {"k": np.arange(40) % 3, "x": X, "y": Y})


def test_a_design_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    with pytest.raises(InputError, match="100 columns and 50,000 rows would need about 160 MB"):
        made("y ~ C(k)", {"k": np.arange(50_000) % 100, "y": np.zeros(50_000)})


def test_a_term_runs_under_the_callers_warning_filters():
    seen, before = [], list(warnings.filters)
    own = lambda x: seen.append(list(warnings.filters)) or np.log(x)  # noqa: E731
    assert np.isnan(made("y ~ own(x)", {"x": X, "y": Y}, context={"own": own})["own(x)"]).any()
    assert all(filters == before for filters in seen)


@pytest.mark.parametrize("term", ["C(code)", "as.factor(code)"])
def test_long_codes_stay_different_levels(term):
    level = np.arange(40) % 3
    columns = made(f"y ~ {term}", {"y": Y, "code": 2**60 + level})
    assert list(columns) == [f"{term}[T.{2**60 + 1}]", f"{term}[T.{2**60 + 2}]", "y"]
    assert_array_equal(columns[f"{term}[T.{2**60 + 2}]"], level == 2)


def test_a_categorical_of_numbers_is_read_as_r_reads_a_factor():
    dose = np.array([10, 20, 50])[np.arange(40) % 3]
    table = pd.DataFrame({"y": Y, "dose": pd.Categorical(dose, [5, 10, 20, 50])})
    for term, expected in {
        "as.numeric(as.character(dose))": dose,
        "as.integer(dose)": np.arange(40) % 3 + 2,
        "as.numeric(factor(dose))": np.arange(40) % 3 + 1,
        "ifelse(dose == '20', 1, 0)": dose == 20,
    }.items():
        assert_array_equal(made(f"y ~ {term}", table)[term], expected)


@pytest.mark.parametrize("spellings", [("False", "True"), ("F", "T")])
def test_truth_values_that_came_as_text_are_not_all_true(spellings):
    table = pd.DataFrame({"y": Y, "x": X, "ill": np.array(spellings)[(Y > 0).astype(int)]})
    for test in ("ill", "ill == TRUE", "as.logical(ill)", "!(!ill)", "ill & x < 9"):
        (column, _) = made(f"y ~ ifelse({test}, x, 0)", table).values()
        assert_array_equal(column, np.where(Y > 0, X, 0))
    with pytest.raises(InputError, match="neither TRUE nor FALSE"):
        made("y ~ ifelse(ill, x, 0)", table.assign(ill=["yes", "no"] * 20))
