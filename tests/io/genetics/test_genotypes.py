import io
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning

# Individuals, loci, alleles and missing genotypes.
COUNTS = {
    "brooktrout.txt": (8454, 5, 85, 0),
    "nancycats.str": (237, 9, 108, 50),
    "Reduced_dataset.structure": (34, 29, 58, 148),
    "SmallTestData.structure": (100, 80, 160, 0),
    "locprior.str": (100, 10, 35, 0),
    "nancycats.gen": (237, 9, 108, 50),
    "big.gen": (305, 37, 74, 1068),
    "c2line.gen": (12, 3, 6, 5),
    "c2space.gen": (12, 3, 6, 5),
    "c3line.gen": (12, 3, 6, 5),
    "c3space.gen": (12, 3, 6, 5),
    "haplo3.gen": (12, 3, 5, 5),
}
CODES = np.random.default_rng(0).integers(0, 4, size=(30, 3, 2))
SIZES = CODES * 2 + np.array([[100], [120], [200]])
SIZES[[3, 9, 20], [0, 1, 1]], CODES[[3, 9, 20], [0, 1, 1]] = -9, -1


def read(text, **options):
    return ladjax.read_genotypes(
        io.BytesIO(text.encode() if isinstance(text, str) else text), **options
    )


def structure(rows, leading=lambda i: [], values=SIZES, separator="\t"):
    lines = values.reshape(30, 1, -1) if rows == 1 else values.transpose(0, 2, 1)
    return "".join(
        separator.join(map(str, [*leading(i), *row])) + "\n"
        for i, own in enumerate(lines)
        for row in own
    )


def labelled(i):
    return [f"fish{i}", i // 10 + 1]


@pytest.mark.parametrize("name", COUNTS)
def test_public_files_need_no_options_in_any_encoding(shared, name):
    path = shared / "data/genotypes" / name
    genotypes = ladjax.read_genotypes(path)
    alleles = genotypes.alleles
    assert (
        *alleles.shape[:2],
        genotypes.n_alleles.sum(),
        (alleles < 0).all(axis=2).sum(),
    ) == COUNTS[name]
    text = path.read_text()
    for other in (
        text.replace("\n", "\r\n").encode("utf-16"),
        text.replace("\n", "\r").replace("\t", " ").encode("utf-8-sig"),
    ):
        assert_array_equal(read(other).alleles, alleles)


def test_the_two_forms_of_the_cats_hold_the_same_alleles(shared):
    one, other = (
        ladjax.read_genotypes(shared / f"data/genotypes/nancycats.{kind}")
        for kind in ("str", "gen")
    )
    # The files list the cats in different orders.
    assert sorted(np.sort(one.alleles).tolist()) == sorted(np.sort(other.alleles).tolist())


@pytest.mark.parametrize(
    "text",
    [
        structure(1),
        structure(1, labelled),
        structure(1, lambda i: [i + 1], separator=","),
        structure(2, labelled),
        structure(2, lambda i: [i, 1, 0.25], separator=" \t\t"),
        "a b c\n" + structure(1, labelled),
        "# note\na b c\n-1 2.5 -1\n" + structure(2, labelled) + "\n\t\t\n",
        "1 2 3\n" + structure(2, labelled, separator=";"),
        "id pop a a b b c c\n" + structure(1, labelled),
        structure(1, labelled).replace("-9", "0"),
        structure(2, labelled).replace("-9", "NA"),
    ],
    ids=range(11),
)
def test_layouts_are_inferred(text):
    genotypes = read(text)
    assert_array_equal(genotypes.alleles, CODES)
    assert genotypes.allele_names[1] == ["120", "122", "124", "126"]


def test_what_was_inferred_is_reported():
    genotypes = read("a b c\n" + structure(2, labelled))
    assert (genotypes.loci, genotypes.individuals[1], genotypes.populations[10]) == (
        list("abc"),
        "fish1",
        "2",
    )
    assert "2 row(s) per individual; ploidy 2; 2 leading column(s); marker names" in " ".join(
        str(genotypes).split()
    )


@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        (structure(1, values=CODES), "rows_per_individual", 1),
        (structure(2, values=CODES), "rows_per_individual", 2),
        (structure(2, labelled).replace("-9", "999"), "missing", 999),
        (structure(2, labelled).replace("-9", "x"), "missing", "x"),
        (structure(1, lambda i: [f"fish{i}", i % 3 + 1]), "leading_columns", 2),
        ("7 3 5\n" + structure(2, labelled), "marker_names", True),
    ],
    ids=range(6),
)
def test_an_open_question_names_its_option(text, option, value):
    with pytest.raises(InputError, match=option):
        read(text)
    assert_array_equal(read(text, **{option: value}).alleles, CODES)


def test_an_implausible_layout_is_announced(shared):
    with pytest.warns(LadjaxWarning, match="implausible"):
        ladjax.read_genotypes(shared / "data/genotypes/brooktrout.txt", rows_per_individual=2)
    # Column j paired with column j + 3, as in the misread of the brook trout.
    crossed = SIZES.reshape(30, 2, 3).transpose(0, 2, 1)
    with pytest.warns(LadjaxWarning, match="copies at the loci 1, 2, 3 draw on different alleles"):
        read(structure(2, labelled, crossed), leading_columns=2)


def test_individuals_without_data_are_reported():
    values = SIZES.copy()
    values[7] = -9
    with pytest.warns(LadjaxWarning, match="no data for the individuals 'fish7'"):
        assert len(read(structure(2, labelled, values)).alleles) == 30


def test_genepop_with_a_half_missing_a_haploid_and_a_continued_genotype():
    genotypes = read("pop\na, b\nPOP\nx 1, 0100\n 120\npop\n, 0201 000\n")
    assert genotypes.alleles.tolist() == [[[0, -1], [0, -1]], [[1, 0], [-1, -1]]]
    assert (genotypes.allele_names, genotypes.populations) == ([["1", "2"], ["120"]], ["1", "2"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of genotypes"),
        (structure(1, labelled) + "fish 1 100\n", "line 31 has 3 cells"),
        (structure(1).partition("\t")[2], "damaged row"),
        ("t\na\nb\nPop\nx, 0101\n", "line 5.*needs 2 genotypes"),
        ("t\na\nPop\nx, 0101\ny, 101\n", "line 5.*leading zeros"),
        ("t\na\nPop\nx 0101\n", "needs a comma"),
    ],
    ids=range(6),
)
def test_damaged_files_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_structure_results_are_read(shared, tmp_path):
    folder = shared / "data/structure_results"
    runs = ladjax.read_structure_runs(sorted(folder.glob("locprior*")))
    assert [run.ln_prob for run in runs] == [-1833.5, -1648.3, -1529.9, -1426.3, -1408.8]
    assert runs[1].alpha.tolist() == [0.1921] * 2
    assert runs[1].frequencies[0]["0"].tolist() == [0.134, 0.235]
    others = ladjax.read_structure_runs(sorted(folder.glob("pophelper*")))
    assert [(run.k, len(run.frequencies)) for run in others] == [(2, 39), (3, 25)]
    assert list(ladjax.evanno(runs)["note"][:2]) == [
        "needs k - 1 and k + 1",
        "needs 2 or more runs",
    ]
    with pytest.raises(InputError, match="does not match"):
        ladjax.evanno(runs + others)

    cut = shutil.copyfile(folder / "locprior_K2.out_f", tmp_path / "cut_f")
    cut.write_text(cut.read_text()[:-2500])
    with pytest.raises(InputError, match="complete STRUCTURE result"):
        ladjax.read_structure_runs(tmp_path)


def test_the_misread_run_is_refused(shared):
    genotypes = ladjax.read_genotypes(shared / "data/genotypes/brooktrout.txt")
    runs = ladjax.read_structure_runs(shared / "data/structure_results/trout_misread_K4_f")
    with pytest.raises(InputError, match="16, 13, 18, 41, 51 alleles, against 9, 9, 11, 13, 43"):
        ladjax.score_structure(runs, genotypes)


def test_evannos_table(shared):
    table = ladjax.evanno(pd.read_csv(shared / "reference/trout_misread_ln_prob.csv"))
    assert table["delta_k"].idxmax() == 2
    assert ladjax.plots.evanno(table).lines[0].get_ydata()[1] == table["delta_k"][2]
    small = ladjax.evanno(
        pd.DataFrame({"k": [1, 1, 2, 2, 3, 3, 4], "ln_prob": [-9, -9, -5, -3, -2, -2, -1]})
    )
    assert small["delta_k"][2] == pytest.approx(3 / np.sqrt(2))
    assert np.isnan(small["delta_k"][3])
    assert small["note"][3] == "the runs are identical"


@pytest.mark.parametrize("rows", [1, 2])
def test_a_title_is_not_taken_for_marker_names(rows):
    text = structure(rows, labelled)
    with pytest.raises(InputError, match="If they are a title"):
        read("Field report\n\n" + text)
    assert_array_equal(
        read("Field report\n\n" + text, marker_names=False).alleles, read(text).alleles
    )


def test_a_full_width_digit_does_not_turn_the_population_into_a_locus():
    text = "".join(f"fish{i} 1 {100 + (i + copy) % 3}\n" for i in range(12) for copy in (0, 1))
    assert read(text.replace(" 1 ", " \N{FULLWIDTH DIGIT ONE} ", 1)).alleles.shape == (12, 1, 2)


def test_a_column_that_pandas_wrote_as_floats_stays_a_locus():
    table = pd.DataFrame(
        SIZES.transpose(0, 2, 1).reshape(60, 3), [f"cat{i // 2}" for i in range(60)]
    )
    text = table.where(table > 0).to_csv(header=False, na_rep="NA")
    assert_array_equal(read(text).alleles, CODES)
    with pytest.raises(InputError, match=r"'120\.5' is not an allele"):
        read(text.replace("120.0", "120.5", 1))


def test_labels_may_begin_with_a_hash_and_rows_put_aside_are_announced():
    text = structure(1, lambda i: [f"{'#' if i % 4 == 0 else 'f'}{i}", 1])
    assert_array_equal(read(text).alleles, CODES)
    assert read("t\na,b\nPop\n#4 , 0101 0102\nf5 , 0102 0202\n").individuals == ["#4", "f5"]
    with pytest.warns(LadjaxWarning, match="the lines 2 look like individuals"):
        assert len(read(text.replace("f1\t", "#f1\t")).individuals) == 29


def test_unsorted_populations_and_a_row_of_recessive_alleles():
    text = structure(1, lambda i: [f"fish{i}", i % 3 + 1, i % 6 + 1])
    with pytest.raises(InputError, match="leading_columns"):
        read(text)
    assert_array_equal(read(text, leading_columns=3).alleles, CODES)
    text = "a b c\n1 1 1\n" + structure(2, values=np.where(CODES < 0, -9, CODES + 1))
    with pytest.raises(InputError, match="rows_per_individual"):
        read(text)
    assert_array_equal(read(text, rows_per_individual=2).alleles, CODES)


def test_a_failed_estimate_and_a_null_allele_in_structures_results(shared, tmp_path):
    text = (shared / "data/structure_results/locprior_K2.out_f").read_text()
    (tmp_path / "run_f").write_text(re.sub(r"(?m)^   0   \(", "Null   (", text))
    assert ladjax.read_structure_runs(tmp_path)[0].frequencies[0]["Null"].tolist() == [0.134, 0.235]
    (tmp_path / "run_f").write_text(text.replace("-1648.3", "-1.#J"))
    with pytest.raises(InputError, match="that run failed"):
        ladjax.read_structure_runs(tmp_path)


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2]),
    st.lists(st.sampled_from(["population", "location", "flag"]), unique=True),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["-9", "NA", "-9.0"]),
    st.sampled_from([" ", "\t", ","]),
)
def test_any_layout_is_read_back_equal_or_refused(
    seed, rows, extras, has_labels, has_names, missing, separator
):
    rng = np.random.default_rng(seed)
    n, loci = rng.integers(24, 40), rng.integers(3, 7)
    sizes = 100 + 20 * np.arange(loci)[:, None] + 2 * rng.integers(0, 4, (n, loci, 2))
    sizes[rng.choice(n, 3), rng.choice(loci, 3)] = -9
    site = rng.integers(1, 7, n) if rng.random() < 0.5 else np.sort(rng.integers(1, 7, n))
    columns = {"population": (site + 1) // 2, "location": site, "flag": np.ones(n, int)}
    lines = [[f"L{locus}" for locus in range(loci)]] * has_names
    for i, own in enumerate(sizes.reshape(n, 1, -1) if rows == 1 else sizes.transpose(0, 2, 1)):
        lines += [
            [f"i{i}"] * has_labels + [columns[name][i] for name in extras] + list(row)
            for row in own
        ]
    text = "\n".join(separator.join(map(str, line)) for line in lines).replace("-9", missing)
    try:
        found = read(text)
    except InputError:
        assert not (has_labels and has_names), text
        return
    assert found.alleles.shape == sizes.shape, text
    for locus, names in enumerate(found.allele_names):
        assert_array_equal(np.array([*names, -9], int)[found.alleles[:, locus]], sizes[:, locus])
