"""Evaluation logs, laid out as lm-evaluation-harness 0.4 and simpler scripts write them."""

import gzip
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import InputError, LadjaxWarning, read_losses
from ladjax.io.joining import join_tables
from ladjax.io.loss_table import _shared_mapping, as_loss_table

MODELS, TASKS = ["small", "large"], {"arc_easy": 12, "boolq": 30}
TIMES = "2025-03-01T10-00-00.123456", "2025-03-02T09-30-00"
ACC = {"metric": "acc", "higher_is_better": True}
RNG = np.random.default_rng(0)
LONG = pd.DataFrame(
    {"model": model, "task": task, "seed": seed, "doc_id": doc, "acc": int(RNG.random() < rate)}
    for model, rate in zip(MODELS, (0.3, 0.8), strict=True)
    for task, size in TASKS.items()
    for seed in range(2)
    for doc in range(size)
)
ONE_RUN = LONG.query("seed == 0").drop(columns="seed")
ONE_TASK = ONE_RUN.query("task == 'boolq'").drop(columns="task")


def write(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    records = records.to_dict("records") if isinstance(records, pd.DataFrame) else records
    lines = (json.dumps(record, ensure_ascii=False) + "\n" for record in records)
    path.write_text("".join(lines), encoding="utf-8")
    return path


def sample(doc_id, filter="none", **metrics):
    return {
        "doc_id": doc_id,
        "doc": {"id": f"q{doc_id}", "question": 'Why, "é"\u2028?', "label": 1},
        "target": "1",
        "arguments": {"gen_args_0": {"arg_0": "Question:", "arg_1": " yes"}},
        "resps": [[["-1.5", "False"]]],
        "filtered_resps": [["-1.5", "False"]],
        "filter": filter,
        "metrics": list(metrics),
        "doc_hash": f"hash{doc_id}",
        "prompt_hash": "p",
        "target_hash": "t",
    } | metrics


def write_task(root, model, task, samples, time=TIMES[0]):
    return write(root / model / f"samples_{task}_{time}.jsonl", samples)


def write_harness(root, frame=LONG, step=lambda seed: 1000):
    for (model, task, seed), rows in frame.groupby(["model", "task", "seed"]):
        shuffled = rows.sample(frac=1, random_state=len(model) + seed).itertuples()
        samples = [sample(row.doc_id, acc=float(row.acc), acc_norm=0.0) for row in shuffled]
        write_task(root, model, task, samples, TIMES[seed])
        config = {"model_args": f"pretrained={model},revision=step{step(seed)},seed={seed}"}
        config["fewshot_seed"] = int(seed)
        results = {"config": config, "n-shot": dict.fromkeys(TASKS, 5)}
        (root / model / f"results_{TIMES[seed]}.json").write_text(json.dumps(results, indent=2))
    return root


def assert_matches(frame, long):
    keys = [key for key in ("task", "doc_id") if key in long]
    expected = -long.pivot_table("acc", keys, "model").rename_axis(columns=None)
    pd.testing.assert_frame_equal(frame, expected, check_like=True, check_index_type=False)


def test_a_harness_folder_is_matched_by_id_and_averaged_over_seeds(tmp_path):
    frame = read_losses(write_harness(tmp_path), **ACC)
    assert_matches(frame, LONG)
    for words in (
        "42 examples",
        "8 logs",
        "'task' as strata",
        "2 repeats",
        "4 other files",
        "acc_norm",
    ):
        assert words in frame.attrs["account"]
    assert_matches(read_losses(sorted(tmp_path.glob("*/*.jsonl")), **ACC), LONG)
    named = read_losses({"a": tmp_path / "small", "b": [tmp_path / "large"]}, **ACC)
    assert_matches(named.set_axis(MODELS, axis=1), LONG)


def test_tasks_from_file_names_can_be_given_a_role(tmp_path):
    write_harness(tmp_path)
    for role, other in (("groups", "strata"), ("strata", "groups")):
        table = as_loss_table(read_losses(tmp_path, **ACC, **{role: "task"}))
        assert (set(getattr(table, role)), getattr(table, other)) == (set(TASKS), None)
    with pytest.raises(InputError, match="name no tasks"):
        read_losses(ONE_TASK, strata="task", **ACC)


def test_tasks_follow_their_rows_into_the_table():
    frame = read_losses(LONG, **ACC)
    chosen = frame.sample(20, random_state=0)[["large", "small"]]
    for source in (chosen, dict(chosen.items())):
        assert_array_equal(as_loss_table(source).strata, chosen.index.get_level_values("task"))
    assert as_loss_table(frame.loc["boolq"]).strata is None
    assert as_loss_table(frame.loc[["boolq"]]).strata is None
    assert as_loss_table(read_losses(LONG, strata=False, **ACC)).strata is None


LAYOUTS = {
    "{model}.jsonl": LONG,
    "{model}/{task}.jsonl": LONG,
    "{model}/results.csv": LONG,
    "{model}_seed{seed}.jsonl": LONG,
    "{task}.jsonl": LONG,
    "seed_{seed}/{model}/{task}.parquet": LONG,
    "{model}/seed={seed}/out/{task}.jsonl": LONG,
    "{model}/seed{seed}.jsonl": LONG,
    "{model}/part{doc_id}.jsonl": ONE_TASK.query("doc_id < 3"),
    "{model}/log.jsonl": ONE_TASK,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_paths_may_name_the_model_task_and_seed(layout, tmp_path):
    long = LAYOUTS[layout].sample(frac=1, random_state=0)
    in_path = [name for name in ("model", "task", "seed") if f"{{{name}}}" in layout]
    for name, rows in long.groupby(long.apply(layout.format_map, axis=1)):
        path = write(tmp_path / name, rows := rows.drop(columns=in_path))
        if path.suffix != ".jsonl":
            getattr(rows, f"to_{path.suffix[1:]}")(path, index=False)
    assert_matches(read_losses(tmp_path, **ACC), long)


def test_every_form_of_one_long_log_gives_the_same(tmp_path):
    nested = [row | {"scores": {"acc": bool(row.pop("acc"))}} for row in LONG.to_dict("records")]
    text = write(tmp_path / "log.jsonl", nested).read_text()
    tidy = pd.concat([LONG.assign(metric="acc"), LONG.assign(metric="cost", acc=7)])
    sources = [
        LONG,
        LONG.set_index(["task", "doc_id"]),
        pl.from_pandas(LONG),
        tidy.rename(columns={"acc": "value"}),
        {name: rows for name, rows in LONG.groupby("model")},  # noqa: C416
        tmp_path / "log.jsonl",
        io.BytesIO(
            gzip.compress(f"[INFO] run\n# note\n{text}\n".replace("\n", "\r\n").encode("utf-16"))
        ),
        io.StringIO(f"```json\n{LONG.to_json(orient='records', indent=2)}\n```\n"),
        io.StringIO(LONG.astype({"acc": bool}).to_csv(sep=";") + "\n;;;\n"),
    ]
    for source in sources:
        assert_matches(read_losses(source, **ACC), LONG)


def test_columns_of_other_names_can_be_stated():
    odd = ONE_RUN.rename(columns={"model": "net", "doc_id": "key"})
    frame = read_losses([odd], long=("key", "net", "acc"), higher_is_better=True)
    assert_matches(frame.rename_axis(["task", "doc_id"]), ONE_RUN)
    attempts = LONG.rename(columns={"seed": "attempt"})
    with pytest.raises(InputError, match=r"row 13: model 'small' already has example '0'.*repeats"):
        read_losses(attempts, **ACC)
    for repeats in ("attempt", True):
        assert_matches(read_losses(attempts, repeats=repeats, **ACC), LONG)
    assert len(read_losses(attempts, index=["doc_id", "attempt"], **ACC)) == 84
    only = read_losses(ONE_RUN.iloc[3:], columns="large", **ACC)
    assert (only.shape, "the models 'small'" in only.attrs["account"]) == ((42, 1), True)


def test_filters_are_chosen_and_tasks_without_the_metric_are_named(tmp_path):
    write_harness(tmp_path, LONG.query("seed == 0"))
    for model in MODELS:
        filters = {"strict-match": 0.0, "flexible-extract": 1.0}
        samples = [
            sample(i, name, exact_match=hit) for name, hit in filters.items() for i in range(4)
        ]
        write_task(tmp_path, model, "gsm8k", samples)
    with pytest.warns(LadjaxWarning, match="'gsm8k' have no 'acc'.*'exact_match,strict-match'"):
        assert_matches(read_losses(tmp_path, **ACC), ONE_RUN)
    with pytest.raises(InputError, match=r"several filters.*'exact_match,flexible-extract'"):
        read_losses(tmp_path, metric="exact_match", higher_is_better=True)
    metrics = ["acc,none", "exact_match,flexible-extract"]
    frame = read_losses(tmp_path, metric=metrics, higher_is_better=True)
    assert (len(frame), frame.loc["gsm8k"].to_numpy().tolist()) == (46, [[-1, -1]] * 4)
    with pytest.raises(InputError, match=r"as one of 'acc', 'acc_norm'\.$"):
        read_losses(next(tmp_path.glob("small/samples_boolq*")))


def test_a_metric_that_only_some_tasks_have_is_never_chosen_for_the_user(tmp_path):
    write_harness(tmp_path)
    for model in MODELS:
        write_task(tmp_path, model, "triviaqa", [sample(i, exact_match=1.0) for i in range(4)])
    with pytest.raises(InputError, match="as one of 'acc', 'acc_norm', 'exact_match'"):
        read_losses(tmp_path, higher_is_better=True)


def test_sizes_by_position_are_doubted_only_in_a_folders_own_order(tmp_path):
    frame = read_losses(write_harness(tmp_path), **ACC)
    with pytest.warns(LadjaxWarning, match="folder's order: 'large', 'small'"):
        ladjax.compare(frame, complexity=[1, 2])
    for losses, sizes in (
        (frame, {"small": 1, "large": 2}),
        (frame[MODELS], [1, 2]),
        (read_losses(tmp_path, columns=MODELS, **ACC), [1, 2]),
    ):
        assert ladjax.compare(losses, complexity=sizes).selected(0.9) == ["small"]


def test_the_harnesss_perplexities_are_log_likelihoods(tmp_path):
    words = RNG.integers(20, 900, 40)
    logs = {model: -words * RNG.gamma(30, 0.1, 40) for model in MODELS}
    for model, totals in logs.items():
        pairs = enumerate(zip(totals.tolist(), words.tolist(), strict=True))
        samples = [
            sample(i, perplexity=ll, word_perplexity=(ll, n), bits_per_byte=(ll, 5 * n), f1=(0, 1))
            for i, (ll, n) in pairs
        ]
        write_task(tmp_path, model, "wikitext", samples)

    def per_unit(metric):
        table = as_loss_table(read_losses(tmp_path, metric=metric)["small"].to_frame())
        return table.losses.sum() / (40 if table.counts is None else table.counts.sum())

    total = logs["small"].sum()
    assert per_unit("perplexity") == pytest.approx(-total / 40)
    assert per_unit("word_perplexity") == pytest.approx(-total / words.sum())
    assert per_unit("bits_per_byte") == pytest.approx(-total / (5 * words.sum()) / np.log(2))
    with pytest.raises(InputError, match="one number for each example"):
        read_losses(tmp_path, metric="f1", higher_is_better=True)
    with pytest.warns(LadjaxWarning, match="lost that level"):
        as_loss_table(read_losses(tmp_path, metric="word_perplexity").reset_index(drop=True))


def test_runs_that_are_not_repeats_or_not_of_the_same_documents_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"model_args differ.*step0.*step1"):
        read_losses(write_harness(tmp_path / "steps", step=lambda seed: seed), **ACC)
    root = write_harness(tmp_path / "versions")
    changed = next(root.glob("small/samples_boolq*"))
    changed.write_bytes(changed.read_bytes().replace(b'"hash7"', b'"other"'))
    with pytest.raises(InputError, match="example '7' of task 'boolq' has another 'doc_hash'"):
        read_losses(root, **ACC)
    assert_matches(read_losses(root, ignore="doc_hash", **ACC), LONG)


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        (ONE_RUN.iloc[:-2], {}, "'large' lacks 2 examples of 42, such as example '28' of task"),
        (ONE_RUN.iloc[12:], {}, "'small' has no values for the task 'arc_easy'"),
        (LONG.assign(acc=LONG["acc"].mask(LONG.index == 4)), {}, "row 5, column 5.*empty"),
        (LONG, {"metric": "f1"}, "no 'f1' in the data frame.*one of 'acc'"),
        (LONG, {"higher_is_better": None}, "whether higher is better for 'acc'"),
        (LONG.assign(score=0.5), {"metric": "score", "higher_is_better": None}, "whether higher"),
        (LONG.assign(acc=LONG["acc"].eq(1).mask(LONG.index == 4)), {}, "row 5, column 5.*empty"),
        (LONG, {"higher_is_better": "no"}, "True or False"),
        (LONG.assign(n=LONG["model"].eq("small") + 1), {"counts": "n"}, "tokenisers"),
        (LONG.assign(w=LONG["doc_id"] - 1), {"sample_weight": "w"}, "row 1, column 6.*negative"),
        (LONG.assign(g=LONG["seed"]), {"groups": "g"}, "another 'g'"),
        (LONG.drop(columns="model"), {}, "no column called model"),
        ({"a": LONG}, {}, "names 'small', 'large'"),
        ([ONE_TASK[:30], ONE_TASK[30:].drop(columns="doc_id")], {}, "lacks 'doc_id'"),
        ([ONE_TASK[:30], ONE_TASK[30:].drop(columns="acc")], {}, "no values of 'acc'"),
        ([], {}, "empty"),
        ({}, {}, "no logs"),
    ],
)
def test_faults_are_named(logs, options, message):
    with pytest.raises(InputError, match=message):
        read_losses(logs, **ACC | options)


def test_folders_without_logs_and_files_given_twice_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no"):
        read_losses(tmp_path, **ACC)
    with pytest.raises(InputError, match="twice"):
        read_losses([tmp_path, write(tmp_path / "log.jsonl", LONG)], **ACC)


TOTALS = ONE_TASK.assign(tokens=10 + 30 * ONE_TASK["doc_id"], nll=RNG.gamma(30, 0.1, 60))


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        (LONG.iloc[1:], ACC, "more repeats of some examples of 'arc_easy'"),
        (ONE_TASK.drop(columns="doc_id"), ACC, "matched in order"),
        (TOTALS, {"metric": "nll"}, "'tokens', which was not used"),
        (TOTALS, {"metric": "nll", "counts": "tokens"}, "may be means already"),
        (TOTALS.drop(columns="tokens"), ACC | {"metric": "nll"}, "named like a loss"),
        (TOTALS.rename(columns={"nll": "ppl"}), {"metric": "ppl"}, "Compare their logarithms"),
        (LONG, {"long": ("task", "doc_id", "seed", "model", "acc")}, "not independent"),
    ],
)
def test_doubts_are_warned_of(logs, options, message):
    with pytest.warns(LadjaxWarning, match=message):
        read_losses(logs, **options)


@pytest.mark.parametrize("name", ["accuracy", "isCorrect", "pass@1", "rougeL", "test F1"])
def test_a_score_taken_for_a_loss_gets_a_caveat_until_it_is_turned(name):
    long, options = ONE_TASK.rename(columns={"acc": name}), {"complexity": [1, 2], "delta": 0.01}
    frame = read_losses(long, long=("doc_id", "model", name))
    with pytest.warns(LadjaxWarning, match="higher_is_better=True"):
        assert name in ladjax.compare(frame, prior="scaled", **options).caveats[0]
    turned = read_losses(long, long=("doc_id", "model", name), higher_is_better=True)
    for losses in (1 - frame, turned):
        assert ladjax.compare(losses, prior="scaled", **options).selected(0.01) == ["large"]


@pytest.mark.parametrize("name", ["brier_score", "1 - acc", "incorrect", "neg_reward", "dice_loss"])
def test_losses_need_no_direction(name):
    assert read_losses(ONE_TASK.rename(columns={"acc": name}), metric=name).min().min() == 0


def test_wide_long_and_mapped_tables_take_columns_for_roles(tmp_path):
    wide = pd.DataFrame({"w": RNG.random(9), "a": RNG.random(9), "b": RNG.random(9)})
    wide["site"] = list("xyz") * 3
    long = wide.rename_axis("id").reset_index().melt(["id", "w", "site"], None, "model", "loss")
    for table in (wide, long):
        text = io.StringIO(table.to_csv(index=False))
        found = as_loss_table(read_losses(text, sample_weight="w", strata="site"))
        assert_allclose(np.c_[found.sample_weight, found.losses], wide[["w", "a", "b"]])
        assert list(found.strata) == list(wide["site"])
    np.save(tmp_path / "wide.npy", wide[["w", "a", "b"]].to_numpy())
    found = as_loss_table(read_losses(tmp_path / "wide.npy", counts=1))
    assert_allclose(np.c_[found.counts, found.losses], wide[["w", "a", "b"]])
    assert _shared_mapping(found.losses) is not None


def test_json_lines_are_a_table(tmp_path):
    records = [
        {"task": "a,b", "x": i / 7, "acc": i % 2 == 0, "at": {"z": None}} for i in range(9000)
    ]
    for count in (20, 9000):
        frame = ladjax.read_table(write(tmp_path / "rows.jsonl", records[:count]), mixed=True)
        assert list(frame) == ["task", "x", "acc", "at.z"]
        assert_array_equal(frame["x"], np.arange(count) / 7)
    wide = read_losses(io.StringIO('{"id": 1, "a": 0.5, "b": 1e-3}\n{"b": 2, "a": 1, "id": 2}'))
    assert wide.to_dict("list") == {"a": [0.5, 1], "b": [0.001, 2]}
    settings = read_losses(io.StringIO("{'C': 1},{'C': 9}\n0.5,0.25\n1.5,0.75\n"))
    assert list(settings) == ["{'C': 1}", "{'C': 9}"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}\n\n{"a": 2}\n{"a": ', "line 4, character 7 is not valid JSON.*cut short"),
        ("{'a': 1}\n{'a': 2}\n", "json.dumps"),
        ('{\n  "results": {}\n}\n', "summary of results"),
        ('{"a": 1}\n{"a": 2}\n[3]\n', "line 3 is JSON, but not an object"),
        ('{"a": 1, "a": 2}\n', "'a' twice"),
        ('{"a": {"b": 1}, "a.b": 2}\n', "both give the column 'a.b'"),
        ('{"a": 0.5}\n{"a": NaN}\n', "line 2, column 1"),
        ('{"a": ' + "[" * 10**5 + "]" * 10**5 + "}", "unusable"),
    ],
    ids=range(8),
)
def test_bad_json_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read_losses(io.StringIO(text))


def test_joined_tables_keep_their_weights_or_are_refused():
    values, weights = RNG.random((6, 1)), RNG.random(6)
    first = ladjax.LossTable(["a"], values, sample_weight=weights, assumes_independence=True)
    joined = join_tables([ladjax.LossTable(["b"], values), first])
    assert_array_equal(joined.sample_weight, weights)
    assert joined.assumes_independence
    with pytest.raises(InputError, match="different sample_weight"):
        join_tables([first, ladjax.LossTable(["b"], values, sample_weight=weights[::-1])])
    with pytest.raises(InputError, match="'b' was fitted without the sample_weight"):
        join_tables([first, ladjax.LossTable(["b"], values, n_params=np.array([2]))])
