import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ladjax
from ladjax import InputError, LadjaxWarning

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=200), "z": RNG.normal(size=200)})
TABLE["y"] = TABLE.x + RNG.normal(size=200)
MODELS = {terms: smf.ols(f"y ~ {terms}", TABLE).fit() for terms in ("x", "x + z")}
NULL = smf.ols("y ~ 1", TABLE).fit()


def test_a_fitted_null_model_gives_its_mean_loss_and_a_total_is_caught():
    right = ladjax.compare(MODELS, tau=0.1, noise=-NULL.llf / 200)
    shuffled = smf.ols("y ~ 1", TABLE.sample(frac=1, random_state=0)).fit()
    for null in (NULL, shuffled, ladjax.from_statsmodels({"null": NULL})):
        assert ladjax.compare(MODELS, tau=0.1, noise=null).delta == pytest.approx(right.delta)
    with pytest.warns(LadjaxWarning, match=f"looks like a total.*{-NULL.llf / 200:.6g}"):
        assert ladjax.compare(MODELS, tau=0.1, noise=-NULL.llf).caveats


@pytest.mark.parametrize(
    ("null", "message"),
    [
        (smf.ols("z ~ 1", TABLE).fit(), "different responses"),
        (smf.ols("y ~ 1", TABLE[5:]).fit(), "different observations"),
        (ladjax.from_statsmodels(MODELS), "one fitted model"),
    ],
)
def test_a_null_model_of_other_data_is_refused(null, message):
    with pytest.raises(InputError, match=message):
        ladjax.compare(MODELS, tau=0.1, noise=null)
