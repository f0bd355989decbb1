"""Named populations in Genepop files, and phase rows in STRUCTURE files."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ladjax
from ladjax import InputError

RNG = np.random.default_rng(0)
ALLELES = RNG.choice([101, 103, 105], (12, 5, 2)) + 20 * np.arange(5)[:, None]


def read(lines, **options):
    return ladjax.read_genotypes(io.StringIO("\n".join(lines)), **options)


def assert_right(genotypes):
    sizes = [np.array(names, int) for names in genotypes.allele_names]
    loci = [own[codes] for own, codes in zip(sizes, genotypes.alleles.swapaxes(0, 1), strict=True)]
    assert_array_equal(np.stack(loci, axis=1), ALLELES)


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("Pop North", "POP South fork", ["North", "South fork"]),
        ("Pop1", "Pop2", ["1", "2"]),
        ("pop: a", "Population b", ["a", "b"]),
        ("Pop North", "Pop", ["1", "2"]),
    ],
)
def test_genepop_populations_may_have_names(first, second, names):
    rows = [f"pop{i}, " + " ".join(f"{a}{b}" for a, b in own) for i, own in enumerate(ALLELES)]
    loci = ["Pop7", "b", "c", "d", "pop9"]
    genotypes = read(["Two streams", *loci, first, *rows[:6], second, *rows[6:]])
    assert_right(genotypes)
    assert (genotypes.loci, genotypes.populations) == (loci, np.repeat(names, 6).tolist())


def phased(rows, labelled, phases):
    lines = []
    for number, own in enumerate(ALLELES):
        label = f"fish{number} {number // 6 + 1} " if labelled else ""
        copies = own.T if rows == 2 else [own.ravel()]
        lines += [*(label + " ".join(map(str, copy)) for copy in copies), phases]
    return lines


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("phases", ["0.5 0.5 0.5 1.0 1.0", "1 1 1 0 1"])
def test_structure_phase_rows_are_passed_over(rows, labelled, phases):
    for header in ([], ["a b c d e", "-1 0.5 0.25 -1 0.1"]):
        genotypes = read([*header, *phased(rows, labelled, phases)])
        assert_right(genotypes)
        assert "phase rows" in genotypes.layout


def test_a_lost_line_among_phase_rows_is_refused():
    lines = phased(2, False, "0.5 0.5 0.5 1.0 1.0")
    for lost in (15, 17, 35):
        with pytest.raises(InputError, match="phase"):
            read(lines[:lost] + lines[lost + 1 :], rows_per_individual=2)
