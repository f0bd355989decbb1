"""Groups, weights and strata that are lost, late or at odds with each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError, LadjaxWarning
from ladjax.models import Formula, formula_candidates

RNG, N = np.random.default_rng(0), 240
SITE, WEIGHT = np.arange(N) // 4, RNG.uniform(1, 3, N)
TABLE = pd.DataFrame({"x": RNG.normal(size=N), "w": WEIGHT, "site": SITE})
TABLE["y"] = TABLE.x + RNG.normal(size=N)
MODELS = [Formula("y ~ 1"), Formula("y ~ x")]
LOSSES = pd.DataFrame(RNG.normal([1, 0], size=(N, 2)), columns=["a", "b"])
OPTIONS = {"complexity": [1, 2], "delta": 0.1}


@pytest.fixture(scope="module")
def fits():
    return ladjax.fit(MODELS, TABLE, sample_weight="w", groups="site")


def test_held_out_rows_keep_the_named_columns_or_compare_warns(fits):
    table = fits.losses_on(TABLE)
    result = ladjax.compare(table, delta=0.1)
    assert_allclose(result.mean_loss, np.average(table.losses, 0, WEIGHT))
    assert (result.n_groups, table.noise) == (60, pytest.approx(fits.noise))
    bare = fits.losses_on(TABLE[["x", "y"]])
    with pytest.warns(LadjaxWarning, match="fitted with groups and sample_weight, but"):
        ladjax.compare(bare, delta=0.1)
    for own in (bare, table):
        assert not ladjax.compare(
            own, delta=0.1, groups=SITE // 2, sample_weight=4 - WEIGHT
        ).caveats


def test_other_weights_or_groups_than_the_fits_had_get_a_caveat(fits):
    others = {"sample_weight": 4 - WEIGHT, "strata": SITE < 20, "groups": SITE // 2}
    for role, values in others.items():
        with pytest.warns(LadjaxWarning, match=f"Give the same {role} to ladjax.fit"):
            ladjax.compare(fits, delta=0.1, **{role: values})
    same = {"sample_weight": 7 * TABLE.w[::-1], "groups": -SITE}
    assert not ladjax.compare(fits, delta=0.1, **same).caveats
    with pytest.warns(LadjaxWarning, match="Give the same sample_weight"):
        ladjax.compare(ladjax.fit(MODELS, TABLE), delta=0.1, sample_weight=WEIGHT)


@pytest.mark.parametrize("subsets", ["nested", pytest.param("forward", marks=pytest.mark.slow)])
def test_a_dot_that_takes_in_the_weights_gets_a_caveat(subsets):
    table = TABLE[["x", "w", "y"]]
    with pytest.warns(LadjaxWarning, match=r"write '\. - w'"):
        ladjax.fit(
            formula_candidates("y ~ .", columns=table, subsets=subsets), table, sample_weight="w"
        )
    for text in ("y ~ . - w", "y ~ . + w"):
        assert not ladjax.fit(Formula(text, columns=table), table, sample_weight="w").caveats


def test_strata_that_override_the_weights_totals_get_a_caveat():
    stratum = SITE < 20
    with pytest.warns(LadjaxWarning, match="leave strata out"):
        ladjax.compare(LOSSES, sample_weight=WEIGHT * (1 + 9 * stratum), strata=stratum, **OPTIONS)
    for weights in (WEIGHT, WEIGHT * (1 + stratum)):
        assert not ladjax.compare(LOSSES, sample_weight=weights, strata=stratum, **OPTIONS).caveats


def test_clusters_across_strata_and_rows_of_no_weight_are_noted():
    strata = SITE // 30
    assert not ladjax.compare(LOSSES, groups=SITE, strata=strata, **OPTIONS).notes
    strata[0] = 1
    assert "span strata" in ladjax.compare(LOSSES, groups=SITE, strata=strata, **OPTIONS).notes[0]
    strata[:2] = 2
    with pytest.raises(InputError, match="stratum's weight is in the cluster of row 0"):
        ladjax.compare(LOSSES, groups=SITE, strata=strata, **OPTIONS)
    result = ladjax.compare(LOSSES, groups=SITE, sample_weight=np.arange(N) > 8, **OPTIONS)
    assert "9 observations and 2 groups of no weight" in result.notes[0]


def test_a_series_must_follow_the_labels_of_a_stream():
    def streamed(second=LOSSES[100:], **given):
        return ladjax.compare(iter([LOSSES[:100], second]), **OPTIONS, **given)

    swapped = TABLE.iloc[np.r_[:100, N - 1 : 99 : -1]]
    with pytest.raises(InputError, match=r"sample_weight does not follow .* at row 100"):
        streamed(sample_weight=swapped.w)
    with pytest.warns(LadjaxWarning, match="groups does not follow"):
        streamed(groups=swapped.site)
    for second in (LOSSES[100:], LOSSES[100:].reset_index(drop=True)):
        found = streamed(second, sample_weight=TABLE.w).mean_loss
        assert_allclose(found, np.average(LOSSES, 0, WEIGHT))


@pytest.mark.filterwarnings("ignore:.*heavy tail")
def test_a_stream_of_frames_names_an_outlier_beyond_its_first_block():
    losses = LOSSES.set_axis(LOSSES.index + 1000)
    losses = losses.assign(a=losses.a.mask(losses.index == 1200, 200))
    with pytest.warns(LadjaxWarning, match=r"Row 200 \(counting from 0\) dominates"):
        ladjax.compare(iter([losses[:100], losses[100:]]), **OPTIONS)


@pytest.mark.parametrize(("weights", "share"), [("multinomial", 71), ("bayesian", 58)])
def test_the_bootstrap_says_how_narrow_small_strata_make_it(weights, share):
    with pytest.warns(LadjaxWarning, match=f"about {share}% as far"):
        result = ladjax.bootstrap(
            LOSSES, 1000, groups=SITE, strata=SITE // 2, weights=weights, **OPTIONS
        )
    pairs = (LOSSES.a - LOSSES.b).to_numpy().reshape(30, 2, 4).mean(axis=2)
    error = np.sqrt(pairs.var(axis=1, ddof=1).sum() / 2) / 30
    assert np.diff(result.mean_loss).std() / error == pytest.approx(share / 100, abs=0.05)
    assert len(result.caveats) == 1
