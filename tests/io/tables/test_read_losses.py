"""The same small table in the many forms that programs and people give it."""

import bz2
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning

VALUES = np.array(
    [[1.25, -0.5, 3.0625], [2.5, 0.75, -1.5], [0.125, 12.5, 2.25], [7.5, 1.5, 0.0375]]
)
NAMES = ["small", "Brière", "very large"]
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
HEAD, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
LONG = FRAME.rename_axis("obs").reset_index().melt("obs", var_name="model", value_name="loss")


def read(content, **options):
    return ladjax.read_losses(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def with_column(name, cells, position=0):
    frame = FRAME.copy()
    frame.insert(position, name, cells)
    return frame.to_csv(index=False)


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs and decimal commas": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "aligned": 'small  Brière "very large"\n'
    + "".join(f" {a:8}\t{b:8} {c:8} \n" for a, b, c in VALUES),
    "padded": CLEAN.replace(",", " , "),
    "separator hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Losses, run 7\n\n" + CLEAN,
    "padded title": "Losses,,\nRows:,4,\n,,\n" + CLEAN,
    "group names": "fits,,other\n" + CLEAN,
    "comments": f'# made by "fit\n{HEAD}\n# first, second\n{BODY}#### end\n',
    "blank rows": f"\n{HEAD}\n\n{ROWS[0]}\n  \n,,\n" + "\n".join(ROWS[1:]) + "\n,,\n\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "typography": CLEAN.replace("-", "\u2212").replace("7.5", "\uff17.5"),
    "savetxt": f"# {HEAD}\n{BODY}",
    "pandas index": FRAME.to_csv(),
    "pandas index twice": FRAME.rename_axis("Unnamed: 0").reset_index().to_csv(),
    "shuffled index": FRAME.set_axis([9, 2, 70, 4]).to_csv(),
    "write.csv": FRAME.set_axis(list("1234")).to_csv(quoting=2),
    "write.table": FRAME.set_axis(list("3142")).to_csv(sep=" ", quoting=2, index_label=False),
    "id": with_column("id", [17, 3, 99, 4]),
    "id last": with_column("Subject ID", [17, 3, 99, 4], 3),
    "counter": with_column("X", [1, 2, 3, 4]),
    "labels": with_column("site", ["a b", "c", "d 1", "e"]),
    "long": LONG.to_csv(index=False),
    "long with row names": LONG.to_csv(),
    "long interleaved": LONG.sort_values("obs", kind="stable")[["loss", "obs", "model"]].to_csv(
        index=False
    ),
    "long by structure": LONG.set_axis(["who", "fit", "nats"], axis=1).to_csv(index=False),
    "long without observations": FRAME.melt().to_csv(index=False),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_table(form):
    pd.testing.assert_frame_equal(read(SAME[form]), FRAME)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        (f"{HEAD}\n(nats),(nats),(nats)\n{BODY}", "line 2 was taken for units"),
        (with_column("remarks", ["ok", "", "see log", "ok"], 3), "'remarks'.* holds text"),
        (f"{CLEAN}#5.5,1.5,2.5\n", "line 6 looks like data"),
    ],
)
def test_a_guess_or_an_omission_is_announced(content, message):
    with pytest.warns(LadjaxWarning, match=message):
        pd.testing.assert_frame_equal(read(content), FRAME)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (BODY, ["model_1", "model_2", "model_3"]),
        ("A title\n" + BODY, ["model_1", "model_2", "model_3"]),
        (FRAME.to_csv(header=False), ["model_1", "model_2", "model_3"]),
        ("1,2,3\n" + BODY, ["1", "2", "3"]),
        ("1,2,10\n" + BODY, ["1", "2", "10"]),
        ('"0.1","0.5","0.25"\n' + BODY, ["0.1", "0.5", "0.25"]),
        ("base,2,3\n" + BODY, ["base", "2", "3"]),
        (pd.DataFrame(VALUES).to_csv(), ["0", "1", "2"]),
        (pd.DataFrame(VALUES, columns=[3, 1, 2]).rename_axis("id").to_csv(), ["3", "1", "2"]),
    ],
)
def test_numeric_and_absent_names(content, names):
    frame = read(content)
    assert list(frame) == names
    assert_array_equal(frame, VALUES)


@pytest.mark.parametrize(
    ("content", "message", "options", "shape"),
    [
        ("3,1,7\n" + BODY, "header option", {"header": 1}, (4, 3)),
        ("3,1,7\n" + BODY, "header option", {"header": 0}, (5, 3)),
        ("1,2,3\n4,4,0\n0,9,1\n", "header option", {"header": False}, (3, 3)),
        (f"one,two,three\n{CLEAN}", "line 1 and line 2", {"header": 2}, (4, 3)),
        ("a\tb\n1,234\t5,678\n2,345\t6,789\n", "decimal option", {"decimal": ","}, (2, 2)),
        ("1,5\n2,25\n7,125\n", "decimal option", {"decimal": ","}, (3, 1)),
        (
            with_column("patient", [1007, 1001, 1500, 1002]),
            "ignore option",
            {"ignore": "patient"},
            (4, 3),
        ),
        (
            with_column("id", [0.5, 0.25, 0.1, 2.5]),
            "columns option",
            {"columns": ["id", 2]},
            (4, 2),
        ),
        (
            LONG.assign(a=1, b=2).rename(columns={"obs": "who"}).to_csv(),
            "long option",
            {"long": ["who", "model", "loss"]},
            (4, 3),
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(content, message, options, shape):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options).shape == shape


@pytest.mark.parametrize(
    "cell", ["", "NA", "NaN", "inf", "#DIV/0!", '"#DIV/0!"', "#N/A", "about 1.255", "(1.255)"]
)
@pytest.mark.parametrize("row", [0, 2])
def test_a_bad_cell_is_located_and_its_row_is_never_dropped(cell, row):
    rows = list(ROWS)
    rows[row] = cell + rows[row][rows[row].index(",") :]
    with pytest.raises(InputError, match=rf"line {row + 4}, column 1 \('small'\)"):
        read("\n".join(["# note", "", HEAD, *rows]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEAD, "no rows of numbers"),
        ("a,b,a\n" + BODY, "line 1: columns 1 and 3 are both named 'a'"),
        (f"{HEAD}\nNA,NA,NA\n{BODY}", "line 2, column 1"),
        (CLEAN + "1.5,2.5\n", "line 6, column 3.*empty"),
        (CLEAN + "1.5,2.5,3.5,4.5\n", "line 6, column 4.*no name"),
        (HEAD + "\n" + BODY * 100 + "1.5,2.5,3.5,4.5\n", "line 402 has 4 cells"),
        (with_column("failed", "NA", 3), r"column 4 \('failed'\)"),
        (with_column("odd", ["(1.5)", "(2.5)", "(3.5)", "0.5-"], 3), r"column 4 \('odd'\)"),
        (with_column("row", ["a", "b", "c", "Total"]), "line 5.*summary"),
        ("a;b\n1,5;2.25\n1,5;2,5\n", "mixes decimal marks"),
        (LONG.drop(5).to_csv(index=False), "observation 1 has no value for model 'Brière'"),
        (pd.concat([LONG, LONG[:1]]).to_csv(index=False), "line 14.*on line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as .xlsx"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_broken_files_are_refused_by_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_thousands_separators_and_one_column_of_decimal_commas():
    assert read('a,b\n"1,234.5",2.5\n7.5,"12,000"\n').to_numpy().tolist() == [
        [1234.5, 2.5],
        [7.5, 12000],
    ]
    assert read("a;b\n1.234,5;2,5\n7,5;1,250\n").to_numpy().tolist() == [[1234.5, 2.5], [7.5, 1.25]]
    assert read("x\n1,5\n2\n7,25\n")["x"].tolist() == [1.5, 2, 7.25]


def test_a_stated_encoding_is_used():
    assert list(read("да,нет\n1.5,2.5\n".encode("cp1251"), encoding="cp1251")) == ["да", "нет"]


@given(
    st.integers(0, 10**6),
    st.integers(2, 5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e-9, 1, 1e6]),
)
def test_whatever_pandas_writes_comes_back(seed, width, marks, header, index, unit):
    frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(6, width)) * unit).add_prefix("m")
    text = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=index)
    assert_allclose(read(text), frame, rtol=1e-11)


def test_numpy_parquet_and_cluster_labels(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    np.savez(tmp_path / "b.npz", losses=VALUES, names=NAMES)
    np.savez_compressed(tmp_path / "c.npz", **FRAME)
    FRAME.assign(id=[4, 1, 2, 9]).set_axis([5, 3, 1, 0]).to_parquet(tmp_path / "d.parquet")
    assert_array_equal(ladjax.read_losses(tmp_path / "a.npy"), VALUES)
    for name in ("b.npz", "c.npz", "d.parquet"):
        pd.testing.assert_frame_equal(ladjax.read_losses(tmp_path / name), FRAME)
    for text in (
        with_column("family", list("aabb")),
        LONG.assign(family=list("aabb") * 3).to_csv(),
    ):
        assert list(read(text, index="family").index) == list("aabb")


def test_stacks_are_mapped_and_pickles_are_refused(tmp_path):
    np.save(tmp_path / "stack.npy", np.stack([VALUES, VALUES]))
    np.savez(tmp_path / "named.npz", a=VALUES, b=VALUES + 1)
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    assert isinstance(ladjax.read_stack(tmp_path / "stack.npy").losses, np.memmap)
    named = ladjax.read_stack(tmp_path / "named.npz")
    assert (named.names, named.losses.shape) == (["a", "b"], (4, 3, 2))
    with pytest.raises(InputError, match="Use sweep"):
        ladjax.read_losses(tmp_path / "stack.npy")
    with pytest.raises(InputError, match="objects other than numbers"):
        ladjax.read_losses(tmp_path / "objects.npy")


def test_excel_with_a_title_a_margin_and_several_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["notes only"]}).to_excel(book, sheet_name="notes", index=False)
        FRAME.to_excel(book, sheet_name="losses", startrow=2, startcol=1)
        book.sheets["losses"]["A1"] = "Losses, run 7"
    pd.testing.assert_frame_equal(ladjax.read_losses(path), FRAME)

    book = openpyxl.load_workbook(path)
    book.copy_worksheet(book["losses"])["D5"] = None
    book.save(path)
    with pytest.raises(InputError, match="sheet option"):
        ladjax.read_losses(path)
    assert_array_equal(ladjax.read_losses(path, sheet="losses"), VALUES)
    with pytest.raises(InputError, match=r"row 5, column 4 \('Brière'\)"):
        ladjax.read_losses(path, sheet=3)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_written_names_stay_text_and_come_back(tmp_path, suffix):
    names = ["=1+1", "-x", "@a", "<b>x</b>", "$a_1", "[red]", "Brière", "7", 'a,"b"']
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 9)), columns=names)
    path = tmp_path / f"out{suffix}"
    ladjax.write_table(frame, path)
    pd.testing.assert_frame_equal(ladjax.read_losses(path), frame)
    if suffix == ".xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active[1]} == {"s"}
    elif suffix != ".parquet":
        assert path.read_text("utf-8-sig").startswith('"\'=1+1"')


def test_a_failed_write_leaves_the_old_file(tmp_path):
    class Unwritable:
        def __str__(self):
            raise RuntimeError("midway")

    path = tmp_path / "out.csv"
    path.write_text("precious")
    with pytest.raises(RuntimeError, match="midway"):
        ladjax.write_table(pd.DataFrame({"a": [1, Unwritable()]}), path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("out.csv", "precious")
    ]


def test_the_model_table():
    table = ladjax.read_model_table(io.StringIO("Model;N params;complexity\n007;4;1,5\n0.10;5;2\n"))
    assert table.to_dict() == {
        "n_params": {"007": 4, "0.10": 5},
        "complexity": {"007": 1.5, "0.10": 2},
    }
    assert ladjax.read_model_table(io.StringIO("n_params\n4\n5\n"))["n_params"].tolist() == [4, 5]
    for text, message in (
        ("name,size\na,1\n", "n_params or complexity"),
        ("name,df\na,1\na,2\n", "line 3.*twice"),
    ):
        with pytest.raises(InputError, match=message):
            ladjax.read_model_table(io.StringIO(text))


@pytest.mark.slow
@pytest.mark.parametrize("top", ["", "a,b\n", 'The 5" run\n\na,b\n'])
def test_a_large_file_is_read_like_a_small_one(top, tmp_path):
    values = np.random.default_rng(0).normal(size=(200_000, 2)).round(12)
    rows, path = [f"{a},{b}\n" for a, b in values], tmp_path / "large.csv"

    def read_with(line):
        path.write_text(top + "".join(rows[:150_000]) + line + "".join(rows[150_000:]))
        return ladjax.read_losses(path)

    for harmless in ("\n", "# a note\n", ",\r\n"):
        np.testing.assert_allclose(read_with(harmless), values, rtol=1e-12)
    for wrong in ("1.5,\n", "1.5,NA\n", "1.5,2.5,3.5\n"):
        with pytest.raises(ladjax.InputError, match=rf"line {150_001 + top.count(chr(10))}\b"):
            read_with(wrong)


def test_an_accent_stored_apart_gives_the_same_name():
    text = "Brie\N{COMBINING GRAVE ACCENT}re,b\n1.5,2.5\n0.5,0.25\n"
    assert list(ladjax.read_losses(io.StringIO(text))) == ["Brière", "b"]


def test_a_foreign_byte_deep_in_a_large_file_is_placed_on_its_line(tmp_path):
    rows = "".join(f"row_{row},{row}.25,{row}.5\n" for row in range(60_000))
    (path := tmp_path / "deep.csv").write_bytes(f"id,a,b\n{rows}café,1.5,2.5\n".encode("cp1252"))
    with pytest.warns(ladjax.LadjaxWarning, match=r"see line 60002\)"):
        assert ladjax.read_losses(path).shape == (60_001, 2)
