"""Bring the content of a file of an earlier format to the present one, as it is read.

Nothing else knows of earlier formats. A field that they lack takes its default.
"""

from typing import Any, TypeAlias

import numpy as np

Content: TypeAlias = dict[str, Any]


def migrated(kind: str, content: Content, version: int) -> Content:
    for step in _STEPS[version - 1 :]:
        step(kind, content)
    return content


def _from_version_1(kind: str, content: Content) -> None:
    if kind == "Comparison" and content["n_groups"]:
        # Its posterior gave clusters the degrees of freedom of as many rows.
        content["_cluster_df"] = content["n_groups"] - 1.0
    if kind != "Study manifest":
        return
    settings, about = content["settings"], content.setdefault("about", {})
    if settings["kind"] == "simulate":
        # It had one target, for the sample sizes that its settings listed.
        target = settings.pop("true_losses")
        settings["has_truth"] = target is not None
        for n in settings.pop("n"):
            settings[f"true_losses:n={n}"] = target
            about[f"n={n}"] = {"levels": {"n": n}, "target": target}
    else:
        # It had the grid alone. A sweep with a digest of its noise had a grid of tau.
        grid, is_tau = np.array(settings["delta"]), bool(settings.get("noise"))
        about["delta"] = np.full((1, len(grid)), np.nan) if is_tau else grid
        about["tau"] = grid if is_tau else None


def _from_version_2(kind: str, content: Content) -> None:
    if kind == "Study chunk" and "scored" in (totals := content["outputs"]):
        # No fit could end by raising.
        totals["status"] = np.pad(totals["status"], ((0, 0), (0, 1)))
    if kind != "Study manifest":
        return
    settings, hints = content["settings"], content.get("hints", {})
    if "has_truth:" in settings:
        settings["has_truth"] = settings.pop("has_truth:")
    if "n" in settings and "true_losses" in settings:
        # Begun in version 1, and resumed in version 2.
        resumed = content.pop("about", {})
        _from_version_1(kind, content)
        content["about"] |= resumed
    content["hints"] = {name.replace("generator", "generate"): hint for name, hint in hints.items()}


_STEPS = _from_version_1, _from_version_2
