"""One response is one response however it is coded, and a density is not a probability."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import ladjax
from ladjax import InputError, LadjaxWarning
from ladjax.io.adapters.mixed import from_mixed

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=200)})
WON = X.x + RNG.logistic(size=200) > 0
DATA = X.assign(won=WON, y=WON.astype(int), count=RNG.poisson(np.exp(X.x / 2)))
PROBIT = smf.probit("y ~ x", DATA).fit(disp=0)


def test_a_boolean_and_its_codes_and_successes_and_failures():
    glm = smf.glm("won ~ x", DATA, family=sm.families.Binomial()).fit()
    hits = np.c_[DATA["count"], RNG.integers(1, 9, 200)]
    counted = [
        sm.GLM(pairs, sm.add_constant(X.to_numpy()), sm.families.Binomial()).fit()
        for pairs in (hits, hits[:, ::-1])
    ]
    for first, second in ((glm, PROBIT), counted):
        table = ladjax.from_statsmodels({"a": first, "b": second})
        assert_allclose(table.losses.sum(axis=0), [-first.llf, -second.llf])


@pytest.mark.parametrize("codes", [(1, -1), (1, 2), ("no", "yes"), (True, False)])
def test_classes_in_any_code_join_across_libraries(codes):
    y = np.array(codes)[DATA.y]
    logistic = LogisticRegression().fit(X, y)
    table = ladjax.from_sklearn({"logistic": logistic}, X, y, held_out=False)
    assert from_mixed({"a": PROBIT, "b": table}).discrete
    other = ladjax.from_sklearn({"logistic": logistic}, X, np.roll(y, 1), held_out=False)
    with pytest.raises(InputError, match="different responses"):
        from_mixed({"a": PROBIT, "b": other})


def test_a_density_does_not_survive_a_change_of_scale():
    with pytest.raises(InputError, match="different responses"):
        from_mixed({form: smf.ols(f"{form} ~ x", DATA).fit() for form in ("y", "I(10 * y)")})


def test_a_density_beside_a_probability_is_said_on_every_route():
    normal, poisson = smf.ols("count ~ x", DATA).fit(), smf.poisson("count ~ x", DATA).fit(disp=0)
    for other in (poisson, ladjax.from_statsmodels({"poisson": poisson})):
        with pytest.warns(LadjaxWarning, match="'normal' come from a density") as caught:
            table = from_mixed({"normal": normal, "poisson": other})
        assert len(caught) == len(table.caveats) == 1


def test_a_fitted_classifier_is_not_scored_on_a_reset_index():
    shuffled = DATA.assign(y=(3 * X.x + RNG.logistic(size=200) > 0)).sample(frac=1, random_state=0)
    scaled = shuffled[["x"]].reset_index(drop=True)
    logistic = LogisticRegression().fit(scaled, shuffled.y)
    with pytest.raises(InputError, match="pass them as arrays"):
        ladjax.from_sklearn({"m": logistic}, scaled, shuffled.y, held_out=False)
    table = ladjax.from_sklearn({"m": logistic}, scaled, shuffled.y.to_numpy(), held_out=False)
    chances = logistic.predict_proba(scaled)[range(200), shuffled.y.astype(int)]
    assert_allclose(table.losses[:, 0], -np.log(chances))
