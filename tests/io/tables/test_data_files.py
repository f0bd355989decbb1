"""A data file's columns come back as the numbers, dates and levels that were written."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning
from tests.helpers import run_command

N = 30
RNG = np.random.default_rng(0)
Y = RNG.normal(size=N).round(3)
AMOUNTS = RNG.normal(0, 3000, N).round(2)
GROUPS = np.resize(["low", "high", "none"], N).astype(object)


def read(column, sep=",", decimal=".", **options):
    text = pd.DataFrame({"y": Y, "x": column}).to_csv(index=False, sep=sep, decimal=decimal)
    return ladjax.read_table(io.StringIO(text), mixed=True, **options)


def written(write, **options):
    write(file := io.BytesIO(), **options)
    return io.BytesIO(file.getvalue())


def with_marks(values, mark):
    return [mark if row in (0, 7, 20) else value for row, value in enumerate(values)]


def continental(text):
    return text.translate(str.maketrans(".,", ",."))


@pytest.mark.parametrize(
    ("form", "decimal", "scale"),
    [
        ("{:.2f}%".format, ".", 100),
        ("${:,.2f}".format, ".", 1),
        (lambda x: f"-£{-x:,.2f}" if x < 0 else f"£{x:,.2f}", ".", 1),
        (lambda x: f"(${-x:,.2f})" if x < 0 else f" $ {x:,.2f} ", ".", 1),
        (lambda x: continental(f"{x:,.2f}\u00a0€"), ",", 1),
        (lambda x: continental(f"{x:.2f} %"), ",", 100),
        (lambda x: f"CHF {x:,.2f}".replace(",", "'"), ".", 1),
    ],
)
def test_percentages_and_money_are_numbers(form, decimal, scale):
    table = read(with_marks(map(form, AMOUNTS), "NA"), ";" if decimal == "," else ",", decimal)
    assert_allclose(table.x, with_marks(AMOUNTS / scale, np.nan))
    assert "('x') as numbers" in table.attrs["account"]


@pytest.mark.parametrize(
    "column",
    [
        np.resize(["5%", "10%", "20%"], N),
        [f"{'$£'[row % 2]}{row}" for row in range(N)],
        [f"<{row}%" for row in range(N)],
        [f"{row % 12 + 1:02d}/02/2021" for row in range(N)],
    ],
)
def test_what_has_no_one_reading_stays_text(column):
    assert_array_equal(read(column).x, column)


def test_a_mark_that_could_group_thousands_needs_evidence():
    def column(form, **options):
        rows = "".join(f"{row % 4};{form.format(row + 100)}\n" for row in range(N))
        return ladjax.read_table(io.StringIO(f"y;x\n{rows}"), mixed=True, **options).x

    assert column("1.{} €")[0] == "1.100 €"
    assert column("1.{} €", decimal=",")[0] == column("$1,{}")[0] == 1100


@pytest.mark.parametrize("form", ["csv", "excel", "parquet", "stata"])
def test_dates_are_dates_in_every_format(form):
    days = pd.Series(pd.date_range("2021-03-01", periods=N)).mask(np.arange(N) == 4)
    frame = pd.DataFrame({"y": Y, "day": days})
    options = {"write_index" if form == "stata" else "index": False}
    table = ladjax.read_table(written(getattr(frame, f"to_{form}"), **options), mixed=True)
    assert_array_equal(table.day.to_numpy("M8[s]"), days.to_numpy("M8[s]"))


@pytest.mark.parametrize("mark", ["#NULL!", "#DIV/0!", "NULL", "\\N"])
def test_a_programs_mark_is_missing_among_text(mark):
    table = read(with_marks(GROUPS, mark))
    assert table.x.fillna("gap").tolist() == with_marks(GROUPS, "gap")
    assert repr(mark) in table.attrs["account"]


@pytest.mark.parametrize(
    ("values", "mark"),
    [
        *((GROUPS, mark) for mark in ("?", ".", "n/a", "-99", "N/A")),
        (np.resize(["EU", "AS"], N), "NA"),
        (Y + 10, -99),
        (np.arange(N) % 5, 999),
        (np.arange(N) % 5, "none"),
    ],
)
def test_a_doubtful_mark_is_asked_about_and_na_values_settles_it(values, mark):
    column = with_marks(values, mark)
    with pytest.warns(LadjaxWarning, match=r"'x'.*na_values"):
        read(column)
    for stated in (mark, [mark], {"x": [mark]}):
        x = read(column, na_values=stated).x
        assert np.where(x.isna(), None, x).tolist() == with_marks(values, None)
    if mark != "none":
        assert read(column, na_values=[]).x.tolist() == column


def test_na_values_among_numbers():
    column = with_marks(AMOUNTS, "not done")
    with pytest.raises(InputError, match=r"line 2, column 2.*na_values"):
        read(column)
    column[3] = "NA"
    table = read(column, na_values={"x": "not done", "y": [Y[5]]})
    assert np.flatnonzero(table.x.isna()).tolist() == [0, 3, 7, 20]
    assert np.flatnonzero(table.y.isna()).tolist() == [5]
    for wrong, message in (({"z": "?"}, "no column 'z'"), ([None], "must list")):
        with pytest.raises(InputError, match=message):
            read(column, na_values=wrong)


def test_the_command_takes_na_values(tmp_path):
    pd.DataFrame({"y": Y, "x": with_marks(AMOUNTS, "?!")}).to_csv(path := tmp_path / "data.csv")
    done = run_command("fit", "regression", path, "y ~ x", "--na-values", "?!,-99")
    assert "--missing drop" in done.stderr


@pytest.mark.parametrize("labels", [GROUPS, [f"p{row}" for row in range(N)]])
def test_first_rows_without_numbers_are_data(labels):
    frame = pd.DataFrame({"who": labels, "site": "u", "y": np.r_[np.nan, np.nan, Y[2:]]})
    table = ladjax.read_table(io.StringIO(frame.to_csv(index=False)), mixed=True)
    pd.testing.assert_frame_equal(table, frame, check_dtype=False)


def test_a_title_above_a_table_with_no_plain_number():
    rows = "".join(f"{row}%,{['none', 'None'][row % 2]}\n" for row in range(N))
    table = ladjax.read_table(io.StringIO(f"Survey\n\np,q\n{rows}"), mixed=True)
    assert_allclose(table.p, np.arange(N) / 100)
    assert set(table.q) == {"none", "None"}


def test_stray_spaces_make_no_levels():
    clean = np.resize(["New York", "Oslo"], N)
    typed = [" Oslo", "New  York", "Oslo\u200b", "New\u00a0York "]
    column = [*clean[:1], *typed, *clean[5:]]
    assert_array_equal(read(column).x, clean)


@pytest.mark.parametrize("name", ["rownames", "Unnamed: 0", "...1", "index", "patient_id"])
def test_the_commands_dot_passes_over_row_names(name, tmp_path, monkeypatch):
    def report(candidates, data, **options):
        raise InputError(" ".join(data))

    monkeypatch.setattr(ladjax, "fit", report)
    frame = pd.DataFrame({"y": Y, "x": range(N), "site_id": np.arange(N) % 3})
    frame.rename_axis(name).to_csv(path := tmp_path / "data.csv")
    assert run_command("fit", "regression", path, "y ~ .").stderr == "Error: y x site_id\n"
    assert name in run_command("fit", "regression", path, f"y ~ x + `{name}`").stderr
    assert list(ladjax.read_table(path, mixed=True)) == [name, *frame]


@pytest.mark.parametrize(("version", "byteorder"), [(114, ">"), (117, "<"), (118, ">"), (119, "<")])
def test_stata_gives_what_pandas_reads(version, byteorder):
    dose = pd.Categorical(with_marks(GROUPS, None), ["none", "low", "high"])
    frame = pd.DataFrame({"y": with_marks(Y, np.nan), "dose": dose, "site": with_marks(GROUPS, "")})
    file = written(frame.to_stata, version=version, byteorder=byteorder)
    theirs = pd.read_stata(io.BytesIO(file.getvalue()))
    table = ladjax.read_table(file, mixed=True)
    assert list(table) == ["y", "dose", "site"]
    assert_array_equal(table.y, theirs.y)
    assert list(table.dose.cat.categories) == ["none", "low", "high"]
    assert_array_equal(table.dose.cat.codes, theirs.dose.cat.codes)
    assert table.site.fillna("").tolist() == theirs.site.tolist()


def test_stata_labels_and_missing_codes():
    codes = np.resize(np.int8([3, 1, 2, 9, 77]), N)
    years = pd.to_datetime([f"{1990 + row}" for row in range(N)])
    frame = pd.DataFrame({"answer": codes, "age": with_marks(np.arange(N) + 40, 98), "year": years})
    labels = {"answer": {1: "yes", 2: "no", 3: "no", 9: "refused"}, "age": {98: "unknown"}}
    file = written(frame.to_stata, value_labels=labels, convert_dates={"year": "ty"}, version=118)
    # pandas writes only the plain missing code. In one byte, 102 is .a.
    data = file.getvalue().replace(b"\0\0\0\x4d", b"\0\0\0\x66")
    with pytest.warns(LadjaxWarning, match="98 = unknown"):
        table = ladjax.read_table(io.BytesIO(data), mixed=True)
    assert list(table.answer.cat.categories) == ["yes", "no (2)", "no (3)", "refused"]
    assert_array_equal(table.answer.isna(), codes == 77)
    assert_array_equal(table[["age", "year"]].T, [frame.age, years.year])
    table = ladjax.read_table(io.BytesIO(data), mixed=True, na_values=[9, "unknown"])
    assert_array_equal(table.answer.isna(), codes > 3)
    assert_array_equal(table.age.isna(), frame.age == 98)
    with pytest.raises(InputError, match="Stata file that is damaged"):
        ladjax.read_table(io.BytesIO(data[:900]))
