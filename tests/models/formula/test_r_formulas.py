"""Formulas as R's users write them, against R's own answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError, models

pytestmark = pytest.mark.filterwarnings("ignore:.*collinear columns")

ROW = np.arange(1, 25)
TABLE = pd.DataFrame(
    {
        "y": np.sin(ROW) + ROW / 10,
        "x": ROW * 7 % 11 - 4.5,
        "body.size": 1 + ROW * 5 % 13 / 4,
        "body": np.nan,
        "k": ROW % 3 * 2,
        "on": ROW % 2,
        "site": np.array(list("abcd"))[ROW % 4],
    }
)


@pytest.mark.slow
def test_every_reference_formula_gives_rs_rows_count_and_likelihood(shared):
    reference = pd.read_csv(shared / "reference/r_formulas.csv", keep_default_na=False)
    # Formulas of one response are fitted together, which compiles once.
    responses = reference.formula.str.partition("~")[0]
    for (name, family, link, _), cases in reference.groupby(["data", "family", "link", responses]):
        table = pd.read_csv(shared / f"data/regression/{name}.csv")
        candidates = [
            models.Formula(formula, family, link=link or None, columns=table, name=formula)
            for formula in cases.formula
        ]
        fits = ladjax.fit(candidates, table, missing="drop", baselines=False)
        assert (len(fits.losses) == cases.rows).all(), fits.names
        assert fits.n_params.tolist() == cases.n_params.tolist(), fits.names
        assert_allclose(-fits.losses.sum(0), cases.log_likelihood, 0, 2e-6, err_msg=str(fits.names))


# From R 4.2.2's lm: the rank, the residual sum of squares, and the last coefficient.
IN_R = {
    "y ~ log(body.size) + I(x^2)": (3, 18.4237653, -0.00675015597),
    "y ~ I(-x^2 + 2^k * 3)": (2, 19.6134547, -0.000163492962),
    "y ~ I(body.size^k)": (2, 19.0198553, -0.00229604487),
    "y ~ log(body.size, 2)": (2, 18.5098991, -0.373271141),
    "y ~ log (body.size, base = 10)": (2, 18.5098991, -1.23997989),
    "y ~ poly(x, 3, raw = T)": (4, 19.578145, 0.000800500055),
    "y ~ poly(x, 2)": (3, 19.5870043, 0.0275323884),
    "y ~ scale(x, center=TRUE, scale=FALSE):body.size": (2, 19.4234898, 0.0125202368),
    "y ~ ns(x, df=3)": (4, 19.5780086, -0.0734662039),
    "y ~ ns(x, 1)": (2, 19.5877623, -0.132995213),
    "y ~ 0 + ns(x, df=4, intercept=TRUE)": (4, 19.5780086, 0.146070215),
    "y ~ ns(x, knots=c(1, -1), Boundary.knots=c(-3, 4))": (4, 19.540661, -0.129412499),
    "y ~ bs(x, knots=c(1, -1), degree=2)": (5, 19.5078154, -0.0578547595),
    "y ~ 0 + bs(x, df=5, intercept=TRUE)": (5, 19.5762428, 1.2509701),
    "y ~ as.factor(k)": (3, 19.5833277, -0.0414940056),
    "y ~ factor(k, levels=c(4, 2, 0))": (3, 19.5833277, 0.0414940056),
    "y ~ factor(on, 1:0)": (2, 19.599187, 0.0491603832),
    "y ~ factor(k, labels=c('lo', 'mid', 'hi'))": (3, 19.5833277, -0.0414940056),
    "y ~ relevel(site, ref='d')": (4, 19.5808275, -0.00590523808),
    "y ~ relevel(factor(k), '4')": (3, 19.5833277, -0.0455940381),
    "y ~ relevel(factor(k), 3)": (3, 19.5833277, -0.0455940381),
    "y ~ as.numeric(factor(k))": (2, 19.6068004, -0.0207470028),
    "y ~ as.numeric(x > 0)": (2, 19.4728465, -0.153745354),
    "y ~ as.integer(body.size)": (2, 19.0317911, -0.165155655),
    "y ~ interaction(on, k)": (6, 12.3812492, -0.423494588),
    "y ~ cut(x, 3)": (3, 19.6115052, -0.0147551865),
    "y ~ cut(x, c(-Inf, -0.5, 2.5, Inf))": (3, 19.1506784, 0.0162914748),
    "y ~ cut(k, c(0, 2, 4), include.lowest=TRUE)": (2, 19.613665, 0.00205001627),
    "y ~ cut(k, c(0, 2, 5), right=FALSE)": (2, 19.591643, -0.0642910246),
    "y ~ I(x > 0 & site != 'a' | k == 4)": (2, 19.3623022, -0.211401792),
    "y ~ I(!on)": (2, 19.599187, 0.0491603832),
    "y ~ I(on & k)": (2, 18.7687814, -0.398019943),
    "y ~ I((x > 0) + (k > 0))": (2, 19.4145303, -0.158192862),
    "y ~ I(site %in% c('a', 'd'))": (2, 19.5954941, 0.0550656213),
    "y ~ I(k %in% 1:3)": (2, 19.5902147, -0.0663410409),
    "y ~ ifelse(on, x, 0)": (2, 19.6128275, -0.00271879886),
    "y ~ pmin(x, k, 1L)": (2, 19.6129018, -0.00325105841),
    "y ~ I((x - mean(x)) / sd(x))": (2, 19.5877623, -0.0335735104),
    "y ~ sin(2 * pi * x / 11)": (2, 19.5834813, -0.0490624624),
    "y ~ site + x %in% site": (8, 19.5360552, -0.00250494908),
    "y ~ C(factor(k), contr.sum)": (3, 19.5833277, -0.0442273606),
    "y ~ round(body.size / 3, digits=1)": (2, 18.7193568, -0.640563678),
    "y ~ asin(x / 9)": (2, 19.5885359, -0.0906179333),
    "y ~ I(x - median(x, na.rm=TRUE)):k": (2, 18.2562961, 0.0264243554),
    "y ~ as.numeric(as.character(factor(k^2)))": (2, 19.6123006, -0.00111809569),
    "y ~ as.integer(as.character(factor(k, labels=c('1', '5', '20'))))": (
        2,
        19.6127791,
        -0.000752205496,
    ),
    "y ~ as.numeric(factor(as.character(k^2 / 2 + 1)))": (2, 19.6068004, -0.0207470028),
    "y ~ as.integer(factor(k^2))": (2, 19.6068004, -0.0207470028),
    "y ~ as.integer(cut(x, c(-9, -2, 0, 9)))": (2, 19.6051242, -0.0224712856),
    "y ~ as.numeric(relevel(factor(k), '2'))": (2, 19.6053722, 0.022797019),
    "y ~ as.numeric(relevel(site, 'c'))": (2, 19.6114422, -0.00865102902),
    "y ~ cut(x, 4, labels=FALSE)": (2, 19.6103431, 0.0105657401),
    "y ~ ifelse(factor(k) == 2, x, body.size)": (2, 18.4998101, -0.0938987288),
    "y ~ ifelse(k != '2', x, body.size)": (2, 19.4744603, 0.0285028448),
    "y ~ ifelse(factor(k, labels=c('7', '8', '9')) == 8, x, body.size)": (
        2,
        18.4998101,
        -0.0938987288,
    ),
    "y ~ I(x > 0 & as.character(k) == '4')": (2, 17.7632612, 0.745069041),
    "y ~ ifelse(k %in% c('2', '4'), x, body.size)": (2, 19.3307037, 0.0372115625),
    "y ~ I(factor(k) %in% 2)": (2, 19.5902147, -0.0663410409),
    "y ~ I(site %in% 'b')": (2, 19.5897118, -0.0729925518),
    "y ~ x %in% site": (5, 19.5700401, -0.00246342948),
    "y ~ x %in% (site + on)": (3, 19.612803, -0.00235386853),
    "y - x ~ k": (2, 243.967211, 0.364626499),
    "y^2 ~ x": (2, 146.053254, -0.0296143987),
    "1 / body.size ~ x": (2, 0.888069221, -0.0163012183),
    "-y ~ x": (2, 19.5877623, 0.0106633398),
    "y * 100 ~ x": (2, 195877.623, -1.06633398),
    "y >= 1 ~ x": (2, 5.26973684, -0.0394736842),
}


@pytest.mark.parametrize("formula", IN_R)
def test_least_squares_on_the_design_is_rs(formula):
    bound = models.Formula(formula).bound_to(TABLE, {})
    made = bound.derive(TABLE)
    design = np.column_stack([np.full(24, bound.intercept), *map(made.get, bound.columns)])
    y = made[bound.response]
    coefficients, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-10)
    found = rank, ((y - design @ coefficients) ** 2).sum(), coefficients[-1]
    assert_allclose(found, IN_R[formula], rtol=1e-7)


def test_nesting_binds_more_tightly_than_a_product():
    assert models.Formula("y ~ a * b %in% c").formula == "y ~ a + c:b + a:c:b"


def test_a_natural_spline_goes_on_straight_as_in_r():
    bound = models.Formula("y ~ ns(x, df=3)").bound_to(TABLE, {})
    made = bound.derive({"x": np.array([-9.0, 0.3, 12.0])}, response=False)
    in_r = [
        [0.308612300, 0.293354865, -2.231012658],
        [-1.028707666, 0.476721877, 0.936708861],
        [0.720095366, -0.312876743, 2.294303797],
    ]
    assert_allclose(list(made.values()), in_r, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + (1|site)", r"give groups .* C\(site\)"),
        ("y ~ x + (x || site)", "give groups"),
        ("y ~ x + Error(site)", "give groups"),
        ("y ~ s(x)", r"ns\(x, df=4\)"),
        ("Surv(y, on) ~ x", "Custom or External"),
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ log(body.size)^2", r"I\(log\(body.size\)\*\*2\)"),
        ("y ~ x * x", r"I\(x\*\*2\)"),
        ("y ~ x^0.5", r"inside I\(\)"),
        ("y ~ x / 100", r"inside I\(\)"),
        ("y ~ 1 / x", r"inside I\(\)"),
        ("y ~ x > 0", r"inside I\(\)"),
        ("y ~ site * (x - 1)", "only outside parentheses"),
        ("y ~ d$x", r"without table\$"),
        ("y ~ log(d$x)", r"without its table"),
        ("y ~ splines::ns(x, 3)", "package::"),
        ("y ~ I(k %% 2)", "%% as %"),
        ("y ~ body size", "backticks"),
        ("y ~ log(body.sise)", "needs the column 'body.sise'"),
        ("y ~ Body_Size", "Write it as `body.size`"),
        ("y ~ log(x", "not closed"),
        ("y ~ x + y", "also a predictor"),
        ("y ~ x:offset(k)", "no part of an interaction"),
        ("y ~ poly(k, 3)", "below the number of distinct values, 3"),
        ("y ~ poly(x, k, degree=2)", "cannot be computed"),
        ("y ~ ns(on, df=3)", "strictly between"),
        ("y ~ cut(x, c(0, 3, 6))", "outside its intervals"),
        ("y ~ relevel(factor(k), ref=4)", "in quotes"),
        ("y ~ I(x - mean(x, 0.1))", "cannot be computed"),
        ("y ~ log(site)", "'site' holds text"),
    ],
)
def test_what_cannot_be_fitted_says_what_to_do(formula, advice):
    with pytest.raises(InputError, match=advice):
        ladjax.fit(models.Formula(formula), TABLE)
