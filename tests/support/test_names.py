from hypothesis import given
from hypothesis import strategies as st

from ladjax.support.names import short_names
from ladjax.support.report import Column, Report, Table, _display_width

PIECES = st.sampled_from(["alpha", "alphabet", " + ", ", ", "(", ")", "=1", "x" * 30, "界", " "])
NAMES = st.lists(st.lists(PIECES, max_size=12).map("".join) | st.text(), min_size=1, unique=True)


@given(NAMES, st.integers(12, 40))
def test_labels_are_short_and_distinct(names, width):
    labels = short_names(names, width)
    assert len(set(labels)) == len(names)
    assert max(map(len, labels)) <= width


def test_what_differs_is_kept():
    names = [f"Boosting(max_depth={d}, n_estimators=100, learning_rate=0.05)" for d in (1, 2)]
    assert short_names(names, 30) == ["max_depth=1", "max_depth=2"]
    mixed = short_names([*names, "Ridge(alpha=1)"], 30)
    assert mixed == ["Boosting(max_depth=1)", "Boosting(max_depth=2)", "Ridge(alpha=1)"]
    assert short_names(["gaussian: a", "gaussian: b"], 30) == ["gaussian: a", "gaussian: b"]


@given(NAMES, st.integers(1, 20))
def test_a_printed_table_fits_the_line_and_loses_no_number(names, count):
    columns = [Column(f"column {c}", [f"<{c}.5>"] * len(names)) for c in range(count)]
    text = Report(names[0], [Table("", [Column("model", names, False), *columns])]).as_text()
    assert max(map(_display_width, text.splitlines())) <= 100
    assert all(text.count(f"<{c}.5>") == len(names) for c in range(count))


def test_a_sum_never_reads_as_another_model():
    names = ["gaussian: response ~ dose", "gaussian: response ~ dose + C(site)"]
    assert short_names(names, 20) == ["dose", "dose + C(site)"]
    assert short_names([*names, "gamma: response ~ 1"], 26) == [
        "gaussian: dose",
        "gaussian: dose + C(site)",
        "gamma: intercept",
    ]
    base = "y ~ age + sex + income + education"
    assert short_names([base, f"{base} + dose"], 20) == ["shared terms only", "… + dose"]
    rates = [f"a network with dropout, rate=1e+0{power}" for power in (1, 2)]
    assert [label[-2:] for label in short_names(rates, 20)] == ["01", "02"]
