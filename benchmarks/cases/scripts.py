"""Whole processes, from the interpreter's start to its exit: with an empty cache, and again."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import Measurement, median_times, speed_up, timed

_ROOT = Path(__file__).parents[2]
_ROUNDS = int(os.environ.get("LADJAX_BENCHMARK_ROUNDS", 3))


class Script(NamedTuple):
    """Each side's code leaves some numbers in `answer`, which must agree to `tolerance`."""

    work: str
    ours: str
    peer: str
    theirs: str
    tolerance: float
    targets: tuple[float, float]


def _logistic(replicates: int, targets: tuple[float, float]) -> Script:
    design = (
        "from benchmarks.regression_design import Regression\ndesign = Regression('bernoulli')\n"
    )
    ours = f"""import ladjax
study = ladjax.simulate(
    design, design.candidates(), n=design.n, replicates={replicates}, delta=design.delta,
    methods=["lad_soft"], sampler="shared", draws=384,
)
answer = study.mean_score[0, 0]"""
    theirs = f"""from benchmarks.peers.regression import numpy_regression_study
answer = numpy_regression_study(design, {replicates}).mean(axis=0)"""
    work = f"Logistic study, {replicates:,} replicates"
    return Script(work, design + ours, "batched NumPy", design + theirs, 0.05, targets)


def _block(page: str, index: int) -> str:
    """A page's code, with the paper's prior and within-class factor, as the peers have them."""
    code = re.findall(r"```python\n(.*?)```", (_ROOT / page).read_text("utf-8"), re.DOTALL)[index]
    code = code.replace('prior="scaled"', "prior=None").replace('"ties"', '"soft"')
    return "import numpy as np\nimport ladjax\n" + code.replace("lad_ties", "lad_soft")


def all_scripts() -> list[Script]:
    return [
        _logistic(2048, (0.6, 1.5)),
        _logistic(20_000, (3, 4)),
        Script(
            "Three Custom models, 2,000 replicates",
            "from benchmarks.custom_design import study\nanswer = study().mean_score[0, 0]",
            "SciPy's L-BFGS",
            "import numpy as np\nfrom benchmarks.peers.custom import scipy_custom_study\n"
            "answer = scipy_custom_study(500, 2000, np.array([0.01])).mean(axis=0)",
            0.02,
            (1.5, 3),
        ),
        Script(
            "The README's example",
            _block("README.md", 1) + "answer = result.scores_at(0.05)[0]",
            "statsmodels and NumPy",
            "from benchmarks.peers.manual import readme\nanswer = readme()",
            0.01,
            (0.6, 1),
        ),
        Script(
            "The study guide",
            _block("docs/guides/study.md", 0) + "answer = study.brier[..., 0]",
            "batched NumPy",
            "from benchmarks.peers.manual import guide\nanswer = guide()",
            0.4,
            (0.2, 0.5),
        ),
    ]


def scripts() -> list[Measurement]:
    return [row for script in all_scripts() for row in _measured(script)]


def _measured(script: Script) -> list[Measurement]:
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            runs = [timed(partial(run_script, script.ours, folder)) for _ in range(2)]
            runs.append(timed(partial(run_script, script.theirs, folder, OPENBLAS_NUM_THREADS="1")))
        answers, seconds = zip(*runs, strict=True)
        np.testing.assert_array_equal(answers[0], answers[1])
        np.testing.assert_allclose(answers[0], answers[2], atol=script.tolerance)
        rounds.append(seconds)
    *ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    return [
        speed_up(f"{script.work}, {run} run", script.peer, seconds, theirs, at_least=target)
        for run, seconds, target in zip(("first", "second"), ours, script.targets, strict=True)
    ]


def second_compare() -> list[Measurement]:
    code = """import numpy as np, ladjax
losses = np.random.default_rng(0).normal(np.arange(7) / 50, size=(500, 7))
answer = ladjax.compare(losses, n_params=range(7), delta=0.05).scores"""
    with tempfile.TemporaryDirectory() as folder:
        run_script(code, folder)
        bare = "import jax, numpy\nanswer = numpy.zeros(1)"
        ours, theirs = median_times(*(partial(run_script, c, folder) for c in (code, bare)))
    work, times = "A compare script, second run", {"seconds": ours, "peer_seconds": theirs}
    return [Measurement(work, "import jax", ours - theirs, "s more", at_most=0.5, **times)]


def run_script(code: str, folder: str, **settings: str) -> list[float]:
    """Its answer. It runs in `folder`, and keeps its compiled code there."""
    environment = os.environ | settings | {"LADJAX_CACHE_DIR": folder, "LADJAX_NO_CACHE": ""}
    environment["PYTHONPATH"] = str(_ROOT)
    # An installed package has its bytecode, so neither side should be timed without.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-c", f"{code}\nprint(answer.tolist())"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])
