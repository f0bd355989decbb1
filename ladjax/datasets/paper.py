"""The three data sets of the paper's examples."""

import numpy as np
import pandas as pd

from ladjax.datasets.files import DataFile, fetch, in_user_folder
from ladjax.errors import InputError
from ladjax.io.genetics.genotypes import Genotypes
from ladjax.io.genetics.reading import read_genotypes
from ladjax.io.tables.columns import read_table

GALAXIES = DataFile(
    "data/raw/shapley/Shapley_galaxy.dat",
    "610dd94e97b4550527176f82938c32f44cdd79b73b20626c8f5de1ca7bba1bb8",
    "Drinkwater et al. (2004)",
)
VELOCITIES = DataFile(
    "data/processed/julia_run/x_perm.csv",
    "5c3f72996a2697583e5f6fbebc73e6e82e3c6670d72ac7cafd1bd11314cacc06",
    "Drinkwater et al. (2004), as trimmed and shuffled by Choi, Spencer and Miller",
)
TROUT = DataFile(
    "data/raw/admixture/brooktrout.txt",
    "d217ae3612c4fcc4c80f9e5297080416d0a5efc8b8db39119bb8c3125d9dc369",
    "Erdman et al. (2022), US Geological Survey; public domain",
)
THERMAL = DataFile(
    "data/raw/tpc/thermal_performance_datasets.csv",
    "74f915dfc4614915e23ca04ab6aae6bfe3c3754e",
    "Grzebyk and Berland (1996), through Kontopoulos et al. (2024); CC BY 4.0",
    algorithm="git blob",
)
_PROROCENTRUM_ROWS = 148


def shapley() -> np.ndarray:
    """4,193 radial velocities of galaxies in the Shapley supercluster, in 1000 km/s.

    The fastest 0.5% are cut and the rest are in the paper's random order, so `shapley()[:400]` is
    its sample of 400. The survey is that of Drinkwater et al. (2004); please cite it.
    """
    return np.array(read_table(fetch(VELOCITIES)).iloc[:, 0])


def shapley_galaxies() -> pd.DataFrame:
    """All 4,215 galaxies of Drinkwater et al. (2004). Velocities and their errors are in km/s."""
    names = ["right_ascension", "declination", "magnitude", "velocity", "velocity_error"]
    return read_table(fetch(GALAXIES)).set_axis(names, axis=1)


def prorocentrum() -> pd.DataFrame:
    """148 rows of `temperature` (Celsius) and `growth_rate` (per second) of Prorocentrum minimum.

    Measured by Grzebyk and Berland (1996), and compiled by Kontopoulos et al. (2024) under
    CC BY 4.0. `LADJAX_DATA` may hold these two columns as prorocentrum.csv, in place of the whole
    compilation.
    """
    names = ["temperature", "growth_rate"]
    if path := in_user_folder("prorocentrum.csv"):
        rates = read_table(path, names)
    else:
        table = pd.read_csv(path := fetch(THERMAL), dtype=str, encoding_errors="replace")
        wanted = (table["taxon"] == "Prorocentrum minimum") & (table["trait"] == "growth rate")
        wanted &= ~table["citation"].str.contains("Loma", na=False)
        rates = table.loc[wanted, ["temperature", "trait_value"]].astype(float)
    if len(rates) != _PROROCENTRUM_ROWS:
        raise InputError(
            f"{path} gives {len(rates):,} growth rates, not the paper's {_PROROCENTRUM_ROWS}. Put "
            "those in a file prorocentrum.csv, and set LADJAX_DATA to its folder."
        )
    return rates.set_axis(names, axis=1).reset_index(drop=True)


def brook_trout() -> Genotypes:
    """8,454 brook trout at 5 microsatellite loci, from Erdman et al. (2022); public domain."""
    return read_genotypes(fetch(TROUT))
