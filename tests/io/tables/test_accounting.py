"""Every line and column ends as data, name, label or comment, and what is unusual is said."""

import gzip
import io
import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError, LadjaxWarning
from tests.helpers import run_command

NAMES = ["small", "medium", "large"]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame((RNG.normal([1.6, 1.2, 0.8], 0.3, (40, 3))).round(5), columns=NAMES)
LONG = (
    FRAME.rename(index="obs{}".format).rename_axis("id").reset_index().melt("id", var_name="model")
)


def read(text, **options):
    return ladjax.read_losses(io.StringIO(text), **options)


def assert_clean(frame):
    assert list(frame) == NAMES
    assert_allclose(frame, FRAME)


@pytest.mark.parametrize(
    "text",
    [
        LONG.to_csv(sep=";", decimal=",", index=False),
        LONG.to_csv(sep="\t", decimal=",", index=False),
        LONG.to_csv(sep=" ", decimal=",", index=False),
        FRAME.to_csv(sep=" ", index=False, float_format="%.7E").replace("E", "D"),
        FRAME.set_axis(pd.MultiIndex.from_product([["loss"], NAMES]), axis=1)
        .rename_axis("obs")
        .to_csv(),
        FRAME.rename(index="obs{}".format).rename_axis("#id").to_csv(sep="\t"),
        FRAME.rename_axis("id").to_string(),
        "% " + FRAME.to_csv(sep=" ", index=False),
    ],
    ids=range(8),
)
def test_ordinary_files_give_the_clean_table(text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    "text",
    [
        pd.concat([FRAME, FRAME.sum().to_frame("Summe").T]).rename_axis("id").to_csv(),
        pd.concat([FRAME.mean().round(3).to_frame("").T, FRAME]).rename_axis("id").to_csv(),
        pd.concat([FRAME, FRAME.describe()]).to_csv(),
        FRAME.to_csv(index=False) + ",,\n" + ",".join(map(str, FRAME.sum().round(2))),
        pd.concat(
            [LONG, FRAME.sum().rename("value").rename_axis("model").reset_index().assign(id="all")]
        ).to_csv(index=False),
    ],
    ids=range(5),
)
def test_summaries_are_known_by_their_values(text):
    with pytest.warns(LadjaxWarning, match="it is a summary"):
        frame = read(text)
    assert_clean(frame)
    assert "summary row" in frame.attrs["account"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            FRAME.rename_axis("id").to_csv().replace("\n", "\nn_params,1,2,5\n", 1),
            "'n_params' marks",
        ),
        (
            FRAME.assign(a=FRAME["small"])
            .set_axis(np.logspace(-3, -1, 4), axis=1)
            .to_csv(index=False),
            "numeric names",
        ),
        ("null,1,2\n" + FRAME.to_csv(index=False, header=False), "header option as 1"),
    ],
    ids=range(3),
)
def test_a_row_of_another_kind_is_asked_about(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(fold=np.arange(40) % 5), "'fold'.* whole numbers"),
        (FRAME.assign(small=FRAME["small"].map("tensor({})".format)), "'small'.* holds text"),
    ],
)
def test_a_column_of_doubtful_role_is_announced(frame, message):
    with pytest.warns(LadjaxWarning, match=message):
        read(frame.to_csv(index=False))


def test_numbers_as_names_and_names_with_spaces():
    penalties = LONG.assign(model=LONG.model.map(dict(zip(NAMES, [0.1, 0.5, 1.5], strict=True))))
    assert_allclose(read(penalties.to_csv(index=False))[["0.1", "0.5", "1.5"]], FRAME)
    assert list(ladjax.read_table(io.StringIO("Velocity (km/s)\n1.5\n2.5\n"))) == [
        "Velocity (km/s)"
    ]
    assert ladjax.read_model_table(io.StringIO("name,df\nmean,1\nline,2\n")).index[0] == "mean"
    weights = ladjax.read_table(io.StringIO("Probe;Art;Gewicht\nP0;rot;17,05\nP1;rot;9,5\n"))
    assert weights.to_dict("list") == {"Gewicht": [17.05, 9.5]}
    counting = "temperature,rate\n0,0.5\n1,0.7\n2,0.25\n"
    assert ladjax.read_table(io.StringIO(counting), keep="temp.*").shape == (3, 2)
    with pytest.warns(LadjaxWarning, match="'temperature'.* counts the rows"):
        ladjax.read_table(io.StringIO(counting))


def test_array_files_and_workbooks(tmp_path):
    np.savez(tmp_path / "a.npz", id=np.arange(40), **FRAME)
    np.save(tmp_path / "b.npy", FRAME.to_records())
    np.savez(tmp_path / "c.npz", losses=FRAME, models=NAMES, sizes=[1, 2, 5])
    book = openpyxl.Workbook()
    for row in [NAMES, *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    book.active["F350"].number_format = "0.00"
    book.save(tmp_path / "d.xlsx")
    for path in tmp_path.iterdir():
        assert_clean(ladjax.read_losses(path))
    assert "Set aside: the array 'sizes'" in ladjax.read_losses(tmp_path / "c.npz").attrs["account"]
    book.active["C2"] = "=B2-0.1"
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(InputError, match="C2 holds a formula"):
        ladjax.read_losses(tmp_path / "d.xlsx")


def test_r_files_are_read_and_other_programs_are_named(tmp_path):
    import rdata

    path = tmp_path / "losses"
    rdata.write_rds(path, FRAME)
    assert_clean(ladjax.read_losses(path))
    rdata.write_rds(path, FRAME.to_numpy())
    assert_allclose(ladjax.read_losses(path), FRAME)
    for write, message in (
        (
            lambda: path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:60])),
            "R file that is damaged",
        ),
        (lambda: rdata.write_rds(path, FRAME.to_numpy().ravel()), "one vector"),
        (lambda: rdata.write_rda(path, {"x": FRAME}), "R workspace"),
        (lambda: scipy.io.savemat(path, {"x": FRAME.to_numpy()}, appendmat=False), "MATLAB"),
        (lambda: FRAME.to_pickle(path), "pickle"),
        (lambda: FRAME.to_feather(path), "Feather"),
    ):
        write()
        with pytest.raises(InputError, match=f"{message}.*CSV"):
            ladjax.read_losses(path)


def test_the_command_accounts_for_its_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models.csv").write_text("name,n_params\nlarge,3\nsmall,1\nmedium,2\n")

    def run(text, *flags):
        (tmp_path / "in.csv").write_text(text)
        return run_command(
            "compare", "in.csv", "--models", "models.csv", "--delta", 0.05, "--json", *flags
        )

    done = run("Run 7\n\n# note\n" + FRAME.rename_axis("id").to_csv())
    assert done.stderr == (
        "Read 40 rows of 'small', 'medium', 'large' from in.csv. "
        "Set aside: 1 line above the data, 1 comment, column 1 ('id').\n"
    )
    bare = "# small medium large\n" + FRAME.to_csv(index=False, header=False)
    assert json.loads(run(bare).stdout)["selected"] == [["large"]]
    assert_clean(read(bare, header=1))
    higher_is_better = LONG.assign(log_lik=-LONG["value"]).drop(columns="value").to_csv(index=False)
    assert "--log-likelihood" in run(higher_is_better).stderr
    assert "Warning" not in run(higher_is_better, "--log-likelihood").stderr
    assert not ladjax.compare(-read(higher_is_better), n_params=[1, 2, 3]).caveats
    assert (
        "transposed"
        in run_command("compare", "-", "--n-params", "1,2,3", input=FRAME.T.to_csv()).stderr
    )

    (tmp_path / "link.csv").symlink_to("in.csv")
    for flags in (
        ("--table", "./in.csv"),
        ("--save", "link.csv"),
        ("--table", "models.csv"),
        ("--save", "a.png", "--plot", "a.png"),
    ):
        done = run(bare, *flags)
        assert (done.exit_code, "would replace" in done.stderr) == (2, True)
        assert (tmp_path / "in.csv").read_text() == bare


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.integers(0, 10**6),
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.sampled_from([".", ","]),
    st.lists(st.sampled_from(["id", "site", "colour"]), unique=True),
    st.sampled_from(["plain", "quoted", "none", "comment", "two levels", "numbers"]),
    st.lists(st.sampled_from(["title", "comment", "blank", "crlf", "minus"]), unique=True),
    st.lists(st.sampled_from(["sum", "mean"]), unique=True),
)
def test_any_table_is_read_back_equal_or_refused(
    seed, separator, decimal, labels, header, extras, summaries
):
    rng = np.random.default_rng(seed)
    n, size = rng.integers(6, 30), rng.integers(2, 5)
    values = (rng.normal(rng.choice([0, 5]), 1, (n, size)) * rng.choice([0.1, 1, 100])).round(
        rng.choice([2, 4, 8])
    )
    names = [str(k + 1) if header == "numbers" else f"m{k}" for k in range(size)]
    cells = {"id": lambda i: str(i + 1), "site": lambda i: f"P{i}", "colour": lambda i: "rot"}

    def line(label_cells, numbers):
        texts = (f"{value:.8f}".rstrip("0").replace(".", decimal) + "0" for value in numbers)
        return [*label_cells, *(f'"{text}"' if separator in text else text for text in texts)]

    rows = [line([cells[name](i) for name in labels], row) for i, row in enumerate(values)]
    rows += [line(["Alle"] * len(labels), getattr(values, kind)(axis=0)) for kind in summaries]
    heading = [f'"{name}"' if header == "quoted" else name for name in (*labels, *names)]
    top = {"none": [], "two levels": [["fit"] * len(heading), heading]}.get(header, [heading])
    lines = [separator.join(row) for row in top + rows]
    lines[0] = "# " * (header == "comment") + lines[0]
    for extra, place, text in (
        ("comment", 3, "# checked, twice"),
        ("blank", 4, ""),
        ("title", 0, "Results\n"),
    ):
        lines[place:place] = [text] * (extra in extras)
    text = ("\r\n" if "crlf" in extras else "\n").join(lines)
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            frame = read(text.replace("-", "\N{MINUS SIGN}") if "minus" in extras else text)
        except InputError:
            # Only what is open to doubt may be refused.
            assert header not in ("plain", "quoted") or (np.round(values, 3) == values).all(), text
            return
    if summaries and any("perhaps by chance" in str(one.message) for one in said):
        # With two decimals, a summary cannot always be told from an observation.
        assert (values.round(2) == values).all(), text
        frame = frame[:n]
    assert_allclose(frame, values, atol=1e-12, err_msg=text)
    assert header == "none" or list(frame) == names, text


def test_penalties_as_names_empty_rows_and_options_of_the_wrong_type():
    with pytest.raises(InputError, match="numeric names"):
        read(FRAME.round(3).set_axis([0.1, 0.5, 1.0], axis=1).to_csv(index=False))
    penalties = LONG.assign(model=LONG.model.map(dict(zip(NAMES, [0.1, 0.5, 1.5], strict=True))))
    assert_allclose(read(penalties.drop(columns="id").to_csv(index=False)), FRAME)
    assert "1 empty row" in read("a,b\n1.5,2.25\n,\n0.5,0.75\n1.1,3.2\n").attrs["account"]
    text = FRAME.to_csv(index=False)
    for options in ({"columns": 1.5}, {"keep": ["x"]}, {"keep": "("}):
        with pytest.raises(InputError):
            ladjax.read_table(io.StringIO(text), **options)


def test_text_that_is_parsed_from_a_copy_on_disk_keeps_its_values_and_lines(monkeypatch):
    monkeypatch.setattr("ladjax.io.tables.text_table._WORTH_A_COPY_ON_DISK", 0)
    text = "Title\n\n" + (-FRAME).to_csv(index=False).replace("-", "\N{MINUS SIGN}")
    assert_clean(-read(text))
    with pytest.raises(InputError, match="line 44"):
        read(text + "1.5,NA,2.5\n")
