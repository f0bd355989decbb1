"""What a column's name says of whether lower or higher is better."""

import re

import numpy as np
import pandas as pd

from ladjax.errors import InputError, warn
from ladjax.io.loss_table import LOG_LIKELIHOOD_SIGN, SCORE_NAMED, SIGNED, UNIT

_LOG_LIKELIHOOD = re.compile(r"(?i)log[ _.-]?(lik|p\b|prob|dens)|elpd|lppd|(\b|_)ll(\b|_)")
_NEGATED = re.compile(r"(?i)neg|minus|^-|\bn_?log")


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(f"(?<![a-z])({pattern})(?![a-z])")


_SCORE = _words(
    "acc|accuracy|exact.?match|em|correct|correctness|passed|pass.?(@|at|rate)k?|success|solved"
    "|resolved|reward|win|wins|f1|auc|auroc|bleu|rouge.?(l|lsum)?|chrf|precision|recall|ndcg|mrr"
    "|iou|dice|r2"
)
_NATS = _words("nll|nats|cross.?entropy|log.?loss")
_LOSS = _words("loss|losses|errors?|err|incorrect|wrong|mse|mae|rmse|brier|crps|wer|regret|cost")
_OPPOSITE = _words("not|1.?-")
_PERPLEXITY = _words("perplexity|ppl")


def _has(words: re.Pattern[str], name: str) -> bool:
    return bool(words.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def is_log_likelihood(name: str) -> bool:
    return bool(_LOG_LIKELIHOOD.search(name)) and not _NEGATED.search(name)


def is_in_nats(name: str) -> bool:
    return bool(_LOG_LIKELIHOOD.search(name)) or _has(_NATS, name)


def is_loss(name: str) -> bool:
    is_negated = _NEGATED.search(name) and not _LOG_LIKELIHOOD.search(name)
    named = is_in_nats(name) or _has(_LOSS, name) or _has(_PERPLEXITY, name)
    return named and not is_negated and not is_log_likelihood(name)


def is_score(name: str) -> bool:
    """Such as accuracy. "score" itself says nothing: the Brier score is a loss."""
    is_turned = _NEGATED.search(name) or _has(_OPPOSITE, name) or is_loss(name)
    return _has(_SCORE, name) and not is_turned


def require_direction(metric: str, higher_is_better: bool | None) -> None:
    """Only a name such as "error" or "1 - accuracy" says plainly that lower is better."""
    is_turned_score = _has(_SCORE, metric) and not is_score(metric)
    if higher_is_better is None and not (is_loss(metric) or is_turned_score):
        raise InputError(
            f"Say whether higher is better for {metric!r}. For a score such as accuracy, give "
            "higher_is_better=True, or --higher-is-better. For a loss, give False, or "
            "--lower-is-better."
        )


def as_losses(
    frame: pd.DataFrame, headings: list[str], higher_is_better: bool | None
) -> pd.DataFrame:
    """Negated if higher is better. If that is not stated, `attrs` keep any doubt for `compare`."""
    if all(_has(_PERPLEXITY, name) for name in headings) and frame.to_numpy().min() >= 1:
        warn(
            f"{headings[0]!r} looks like a perplexity for each row, and their mean is not the "
            "perplexity of the whole. Compare their logarithms, which are nats per token."
        )
    if higher_is_better is None:
        if all(map(is_log_likelihood, headings)):
            frame.attrs[LOG_LIKELIHOOD_SIGN] = float(np.sign(frame.to_numpy().sum()))
        elif all(map(is_score, headings)):
            means = frame.mean()
            frame.attrs[SCORE_NAMED] = headings[0], means.idxmin(), means.idxmax()
        return frame
    if not higher_is_better:
        return frame
    if all(map(is_loss, headings)):
        warn(
            f"{headings[0]!r} is named like a loss, but was negated because higher was said to be "
            "better. If lower is better, leave that option out."
        )
    attrs, frame = frame.attrs, 0.0 - frame
    frame.attrs = attrs | {SIGNED: True, UNIT: unit_of(frame, headings)}
    frame.attrs["account"] += " Higher is better, so the losses are the values negated."
    return frame


def unit_of(frame: pd.DataFrame, headings: list[str]) -> str | None:
    """None where the values may well be nats, though their names do not say so."""
    if all(map(is_in_nats, headings)):
        return "nats"
    if np.isin(np.abs(frame.to_numpy()), (0, 1)).all():
        return "error rate"
    if any(name.casefold() in ("loss", "value") for name in headings):
        return None
    return headings[0] if len(headings) == 1 else "score" if all(map(is_score, headings)) else None
