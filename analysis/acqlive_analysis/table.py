"""The particle table: the same columns for every method, empty where a method has no value."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

COVARIANCE_COLUMNS = {
    "cov_xx": (2, 2),
    "cov_yy": (1, 1),
    "cov_zz": (0, 0),
    "cov_xy": (2, 1),
    "cov_xz": (2, 0),
    "cov_yz": (1, 0),
}
COLUMNS = (
    *("frame", "t", "x", "y", "z", "radius"),
    *COVARIANCE_COLUMNS,
    *("chi2", "mass", "peak", "rg2", "ecc", "flags"),
    *("radius_error", "brightness", "brightness_error"),
    *("paper_bound_x", "paper_bound_y", "paper_bound_z"),
    *("species", "hard_radius", "t_plane"),
)
STRUCTURE_COLUMNS = (
    *("contacts", "contacts_expected", "contacts_error", "cluster", "cluster_size"),
    *("crystalline", "lattice", "crystallite", "crystallite_size"),
    *("q4", "q6", "w6", "q4_averaged", "q6_averaged", "w6_averaged"),
)


def particle_table(
    centres_um: np.ndarray,
    columns: Mapping[str, np.ndarray],
    flags: Mapping[str, np.ndarray],
    covariances_um2: np.ndarray | None = None,
) -> pd.DataFrame:
    """One row a particle, by depth. Centres and covariances are (z, y, x); `flags` maps each word to a mask."""
    values = {name: np.full(len(centres_um), np.nan) for name in COLUMNS}
    values |= dict(zip("zyx", centres_um.T, strict=True)) | dict(columns)
    if covariances_um2 is not None:
        values |= {name: covariances_um2[:, i, j] for name, (i, j) in COVARIANCE_COLUMNS.items()}
    table = pd.DataFrame(values, dtype=float)
    table["frame"] = 0
    table["species"] = table["species"].fillna(0).astype(int)
    # The flags of a row are the bits of a number, and each number has its words.
    numbers = sum((np.asarray(mask, int) << bit for bit, mask in enumerate(flags.values())), np.zeros(len(table), int))
    words = ["+".join(word for bit, word in enumerate(flags) if n >> bit & 1) for n in range(2 ** len(flags))]
    table["flags"] = pd.Series(np.array(words, object)[numbers], dtype=str)
    return table.sort_values("z", kind="stable", ignore_index=True)


def flagged(table: pd.DataFrame, word: str) -> np.ndarray:
    return table["flags"].str.contains(word, regex=False).to_numpy(bool)


def species_of(table: pd.DataFrame) -> np.ndarray:
    """All 0 in a table without that column."""
    return table["species"].to_numpy(int) if "species" in table else np.zeros(len(table), int)


def positions(table: pd.DataFrame) -> np.ndarray:
    """(particle, 3) as (z, y, x), in µm."""
    return table[["z", "y", "x"]].to_numpy(float)


def covariances(table: pd.DataFrame) -> np.ndarray:
    """(particle, 3, 3) as (z, y, x), in µm²."""
    matrices = np.empty((len(table), 3, 3))
    for name, (i, j) in COVARIANCE_COLUMNS.items():
        matrices[:, i, j] = matrices[:, j, i] = table[name]
    return matrices
