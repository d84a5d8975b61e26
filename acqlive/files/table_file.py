"""The particle table as CSV."""

import io
import os
from pathlib import Path

import pandas as pd

from acqlive.errors import FileError


def table_to_csv(table: pd.DataFrame) -> bytes:
    # Nine digits keep a nanometre in a millimetre, and a millisecond in a week.
    return table.to_csv(index=False, float_format="%.9g", lineterminator="\n").encode()


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a particle table that acqlive has written as CSV.

    Parameters
    ----------
    path : str or path
        Such as `particles/0000.csv` in a session.

    Returns
    -------
    DataFrame
        In µm, with the columns and types that `acqlive.locate` gives: a particle without flags has "", not NaN.

    Raises
    ------
    FileError
        If the file is missing, cut short or no such table.

    Examples
    --------
    >>> table = acqlive.read_table("run1/particles/0000.csv")
    """
    try:
        content = Path(path).read_bytes()
        if content.rstrip().rpartition(b"\n")[2].count(b",") < content.partition(b"\n")[0].count(b","):
            raise ValueError("its last line is cut short")
        table = pd.read_csv(io.BytesIO(content), dtype={"flags": str})
        table["flags"] = table["flags"].fillna("")
        if "species" not in table:  # it was written when all spheres were one solid species
            table = table.assign(species=0, hard_radius=table["radius"])
        if "t_plane" not in table:  # or when no drift was corrected
            table = table.assign(t_plane=float("nan"))
        return table.astype(dict.fromkeys(table.columns.drop("flags"), float) | {"frame": int, "species": int})
    except (OSError, ValueError, LookupError) as error:
        cause = getattr(error, "strerror", None) or (f"no column {error}" if isinstance(error, KeyError) else error)
        raise FileError(
            f"Cannot read the table {path} as acqlive wrote it ({cause}). Analyse the stack again."
        ) from error
