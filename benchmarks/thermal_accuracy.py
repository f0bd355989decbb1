"""How near the thermal fits come to SciPy's best of 50 starts, under the same bounds.

Usage: python -m benchmarks.thermal_accuracy FOLDER

FOLDER holds chlorella_tpc.csv and bacteria_tpc.csv, from the R package rTPC.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import ladjax

STARTS, NEAR, TARGET = 50, 0.01, 0.97
NESTED = (("briere1", "extended_briere"), ("gaussian", "modified_gaussian"))


def data_sets(folder: Path) -> pd.DataFrame:
    chlorella = pd.read_csv(folder / "chlorella_tpc.csv").rename(columns={"curve_id": "label"})
    bacteria = pd.read_csv(folder / "bacteria_tpc.csv").rename(columns={"phage": "label"})
    return pd.concat([chlorella, bacteria], ignore_index=True)[["label", "temp", "rate"]]


@cache
def compiled(curve: ladjax.models.Curve, names: tuple[str, ...]) -> tuple[Any, Any, Any]:
    def residuals(vector: Any, t: Any, rate: Any) -> Any:
        return curve.mean({"a": 1.0} | dict(zip(names, vector, strict=True)), t) - rate

    draw = jax.jit(jax.vmap(curve.init, (0, None, None, None)))
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals)), draw


def scipy_squares(curve: ladjax.models.Curve, t: np.ndarray, rate: np.ndarray) -> Iterator[float]:
    """The residual sum of squares from each start."""
    if curve.name == "poly5":
        yield float(np.sum((np.polynomial.Polynomial.fit(t, rate, 5)(t) - rate) ** 2))
        return
    weights = np.ones(len(t))
    bounds = curve.bounds(t, rate, weights) if callable(curve.bounds) else curve.bounds
    every = curve.init(jax.random.key(0), t, rate, weights)
    names = tuple(name for name in every if bounds.get(name) != (1, 1))
    box = np.array([bounds.get(name, (None, None)) for name in names], float)
    box = np.where(np.isnan(box), [-np.inf, np.inf], box)
    residuals, jacobian, draw = compiled(curve, names)
    drawn = draw(jax.random.split(jax.random.key(1), STARTS), t, rate, weights)
    for start in np.column_stack([drawn[name] for name in names]).astype(float):
        shape = np.asarray(residuals(start, t, 0 * rate))
        start[names.index(curve.amplitude)] = shape @ rate / (shape @ shape)
        try:
            found = optimize.least_squares(
                lambda vector: np.asarray(residuals(vector, t, rate)),
                start.clip(*box.T),
                lambda vector: np.asarray(jacobian(vector, t, rate)),
                bounds=box.T,
                x_scale="jac",
                max_nfev=200,
            )
        except ValueError:  # No finite start.
            continue
        yield 2 * found.cost


def main(folder: str) -> int:
    warnings.simplefilter("ignore")
    table, curves = data_sets(Path(folder)), ladjax.models.thermal_curves()
    fits = ladjax.fit(curves, table, by="label")
    ours = pd.DataFrame(fits.mean_loss, fits.labels, fits.names)
    excess = ours.copy()
    with jax.enable_x64(True):
        for label, rows in table.groupby("label", sort=False):
            t, rate = rows["temp"].to_numpy(float), rows["rate"].to_numpy(float)
            for curve in curves:
                variance = min(scipy_squares(curve, t, rate)) / len(t)
                excess.loc[label, curve.name] -= (np.log(2 * np.pi * variance) + 1) / 2
    inverted = sum((ours[outer] > ours[inner] + 1e-6).sum() for inner, outer in NESTED)
    near = (excess <= NEAR).to_numpy().mean()
    summary = {"worse": (excess > NEAR).sum(), "better": (excess < -NEAR).sum()}
    print(pd.DataFrame(summary | {"worst": excess.max()}).round(3))
    print(f"{near:.1%} of {excess.size} fits are no more than {NEAR} nats worse than SciPy's.")
    print(f"{inverted} nested pairs are out of order.")
    return int(near < TARGET or inverted > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
