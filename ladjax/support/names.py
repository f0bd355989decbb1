"""Long names, shortened to what tells them apart."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile

from ladjax.support.report import visible

_SEPARATOR = re.compile(r"(\s*[,;+~/|()\[\]{}]+\s*|:\s+|\s+)")
_HEAD = re.compile(r"^.*?~\s*|^[^:]*: |")
_BRACKETED = re.compile(r"\([^()]*\)|`[^`]*`")
_TERM = re.compile(r"(?:\d[eE]\+\d|[^+])+")
_WORD = re.compile(r"[^\W\d][\w.-]*")
_WORD_LENGTHS = (16, 12, 10, 9, 8, 7, 6, 5, 4, 3)
_LONGEST_READ = 2000


def short_names(names: Sequence[object], width: int) -> list[str]:
    """Distinct labels of at most `width` characters. Names that all fit stay as they are.

    Otherwise the parts that they share go, and then the ends of their words. A label that is still
    too long or not unique is cut, and gets its position, as in "#7".
    """
    labels = [visible(str(name)) for name in names]
    if max(map(len, labels), default=0) > width:
        labels = _what_differs([label[:_LONGEST_READ] for label in labels], width)
        words = {word for label in labels for word in _WORD.findall(label)}
        shorter = [_short_words(words, length) for length in _WORD_LENGTHS]
        labels = [_abbreviated(label, width, shorter) for label in labels]
    counts = Counter(labels)
    return [
        label if len(label) <= width and counts[label] == 1 else _numbered(label, number, width)
        for number, label in enumerate(labels, 1)
    ]


def split_sum(name: str) -> tuple[str, list[str]]:
    """The head and the terms of a name such as "y ~ a + b" or "poisson: a + b"."""
    right = masked = _HEAD.sub("", name, count=1)
    # A plus inside brackets belongs to its term.
    while _BRACKETED.search(masked):
        masked = _BRACKETED.sub(lambda match: "_" * len(match[0]), masked)
    terms = [right[slice(*term.span())].strip() for term in _TERM.finditer(masked)]
    return name[: len(name) - len(right)], terms


def _what_differs(names: list[str], width: int) -> list[str]:
    """A sum that lost a term would name another model, so "…" stands for any that go."""
    heads, sums = zip(*map(split_sum, names), strict=True)
    if max(map(len, sums)) < 2 and not any("~" in head for head in heads):
        return _without_shared_parts(names)
    kinds = list(dict.fromkeys(heads))
    short = dict(zip(kinds, _without_shared_parts(kinds), strict=True))
    starts = [f"{short[head].rstrip(':~ ')}: " if head and kinds[1:] else "" for head in heads]
    others = _without_shared_parts(names, settings_only=True)

    def labels(hidden: set[str]) -> list[str]:
        shortened = []
        for other, head, start, terms in zip(others, heads, starts, sums, strict=True):
            shown = [term for term in terms if term not in hidden]
            label = " + ".join(["…", *shown] if hidden else shown)
            label = {"…": "shared terms only", "1": "intercept"}.get(label, label)
            shortened.append(start + label if head or hidden or terms[1:] else other)
        return shortened

    whole, shared = labels(set()), set(sums[0]).intersection(*sums)
    return whole if max(map(len, whole)) <= width or len(names) == 1 else labels(shared)


def _abbreviated(label: str, width: int, shorter: list[dict[str, str]]) -> str:
    """With no more cut from its words than it needs."""
    tight = re.sub(r"\s*([+,])\s+", r"\1", label)
    for words in shorter:
        if len(label) <= width:
            break
        label = tight if len(tight) <= width else _in_words(tight, words)
    return label


def _in_words(label: str, words: dict[str, str]) -> str:
    return _WORD.sub(lambda match: words[match[0]], label)


def _without_shared_parts(names: list[str], settings_only: bool = False) -> list[str]:
    """Without the parts that all have, and the settings of all those that begin alike."""
    pieces = [_SEPARATOR.split(name) for name in names]
    parts = [set(own[::2]) for own in pieces]
    everywhere = set.intersection(*parts) if names[1:] and not settings_only else set()
    kin: dict[str, list[set[str]]] = {}
    for own, own_parts in zip(pieces, parts, strict=True):
        kin.setdefault(own[0], []).append(own_parts)
    shared = {
        first: everywhere
        | {part for part in set.intersection(*part_sets) - {first} if "=" in part and part_sets[1:]}
        for first, part_sets in kin.items()
    }
    labels = []
    for name, own in zip(names, pieces, strict=True):
        kept = [i for i in range(0, len(own), 2) if own[i] and own[i] not in shared[own[0]]]
        label = own[kept[0]] if kept else name
        for before, index in pairwise(kept):
            is_next = not any(own[before + 2 : index : 2])
            separator = "".join(own[before + 1 : index]) if is_next else own[before + 1]
            label += separator + own[index]
        # Brackets lose their partners along with the parts between them.
        while label.count(")") > label.count("("):
            label = label.replace(")", "", 1)
        labels.append(label + ")" * (label.count("(") - label.count(")")))
    return labels


def _short_words(words: set[str], length: int) -> dict[str, str]:
    """Each word's beginning; or where that is shared, what follows the shared part."""
    alike: dict[str, list[str]] = {}
    for word in words:
        alike.setdefault(word[:length], []).append(word)
    short = {}
    for head, group in alike.items():
        shared = len(list(takewhile(lambda at: len(set(at)) == 1, zip(*group, strict=False))))
        for word in group:
            # A stop after a digit would read as the end of a number.
            stop = "…" if head[-1].isdigit() else "."
            cut = head + stop if len(group) == 1 else f"{head[:-2]}…{word[shared:][:length]}"
            short[word] = min(word, cut, key=len)
    return short


def _numbered(label: str, number: int, width: int) -> str:
    room = width - len(suffix := f" #{number}")
    return (label if len(label) <= room else label[: room - 1] + "…") + suffix
