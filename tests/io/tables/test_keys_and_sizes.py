"""Rows keep their labels, and a small file cannot unfold into more than the memory."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError
from ladjax.support import limits

KEYS = pd.MultiIndex.from_product([["east", "west"], range(1, 16)], names=["location", "day"])
WIDE = pd.DataFrame(np.random.default_rng(0).gamma(2, size=(30, 3)), KEYS, ["a", "b", "c"])
LONG = WIDE.reset_index().melt(KEYS.names, var_name="model", value_name="loss")
LONG = LONG.sample(frac=1, random_state=0)


def csv(frame):
    return io.StringIO(frame.to_csv(index=False))


def parquet(frame):
    return io.BytesIO(frame.to_parquet())


def assert_is(table, expected):
    assert table.index.names == expected.index.names
    assert table.shape == expected.shape
    assert_allclose(table.loc[expected.index, expected.columns], expected)


@pytest.mark.parametrize(
    "long", [None, (["location", "day"], "model", "loss"), ["location", "day", "model", 4]]
)
def test_a_long_table_with_several_keys(long):
    assert_is(ladjax.read_losses(csv(LONG), long=long), WIDE)
    clustered = ladjax.read_losses(csv(LONG), long=long, index="location")
    assert_allclose(clustered.groupby(level=0).mean()[list(WIDE)], WIDE.groupby(level=0).mean())


def test_a_column_that_may_be_no_key_is_asked_about():
    assert_is(ladjax.read_losses(csv(LONG.assign(family=LONG.model == "a"))), WIDE)
    with pytest.raises(InputError, match="first 2 of 'metric', 'day', 'model', 'loss'"):
        ladjax.read_losses(csv(LONG.rename(columns={"location": "metric"})))
    with pytest.raises(InputError, match="more columns to identify"):
        ladjax.read_losses(csv(LONG), long=("day", "model", "loss"))


def test_a_parquet_index_labels_the_rows():
    assert_is(ladjax.read_losses(parquet(WIDE)), WIDE)
    assert_is(ladjax.read_table(parquet(WIDE), mixed=True), WIDE)
    assert_is(ladjax.read_losses(parquet(LONG)), WIDE)
    for index in (["location", "day"], ["day"], ["model", "location", "day"]):
        assert_is(ladjax.read_losses(parquet(LONG.set_index(index))).sort_index(), WIDE)
    plain = WIDE.reset_index(drop=True)
    parts = [pd.DataFrame({"model": name, "loss": plain[name].sort_values()}) for name in plain]
    assert_is(ladjax.read_losses(parquet(pd.concat(parts))), plain)
    assert list(ladjax.read_losses(parquet(WIDE), index="day").index[:2]) == ["1", "2"]


def test_losses_from_stata():
    for frame in (WIDE.reset_index(drop=True), LONG.astype({"model": "category"})):
        frame.to_stata(file := io.BytesIO())
        table = ladjax.read_losses(io.BytesIO(file.getvalue()))
        assert_allclose(table.sort_index()[list(WIDE)], WIDE)


def workbook(last_cell):
    book = openpyxl.Workbook()
    book.active.append(list(WIDE))
    for row, values in enumerate(WIDE.to_numpy().tolist(), 2):
        book.active.append(values)
        book.active.cell(row, 9000, last_cell).number_format = "0.00"
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def stata():
    pd.DataFrame(np.zeros((100_000, 2), np.int8), columns=["a", "b"]).to_stata(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    "make",
    [
        lambda: parquet(pd.DataFrame({"a": np.zeros(300_000)})),
        lambda: parquet(pd.DataFrame({"a": ["long " * 1000] * 500})),
        lambda: workbook(1),
        stata,
    ],
)
def test_a_file_that_unfolds_is_refused_with_its_size(make, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 4e6)
    with pytest.raises(InputError, match=r"cells in .* rows, would need about [\d.]+ MB"):
        ladjax.read_table(make())


def test_cells_that_are_only_formatted_take_no_room(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1e6)
    assert_allclose(ladjax.read_losses(workbook(None)), WIDE)


def rds_of_a_sequence(count, start, step):
    """As saveRDS(list(x = start:stop), ascii = TRUE) writes it."""
    parts = "A 3 262658 197888 5 UTF-8 531 1 238 2 1 262153 14 compact_intseq 2 1 262153 4 base"
    parts += f" 2 13 1 13 254 14 3 {count} {start} {step} 254 1026 1 262153 5 names"
    return io.BytesIO("\n".join(f"{parts} 16 1 262153 1 x 254 ".split(" ")).encode())


def test_rs_sequences_are_measured_and_then_expanded_whole():
    pytest.importorskip("rdata")
    assert list(ladjax.read_table(rds_of_a_sequence(5, 9, -1), "x")["x"]) == [9, 8, 7, 6, 5]
    with pytest.raises(InputError, match="1,000,000,000,000 rows"):
        ladjax.read_table(rds_of_a_sequence(10**12, 1, 1), "x")


def test_long_codes_in_a_data_file_stay_different():
    codes = [2**60 + row % 3 for row in range(7)]
    text = "y,clinic\n" + "".join(f"{row % 2}.5,{code}\n" for row, code in enumerate(codes))
    assert ladjax.read_table(io.StringIO(text), mixed=True)["clinic"].tolist() == codes
