"""The analysis settings as the keywords of a function, or the options of a command."""

import os
from pathlib import Path
from typing import Any

from acqlive.calibration.store import read_psf
from acqlive.files.stack_reader import open_stack
from acqlive_analysis import LocateSettings
from acqlive_analysis.options import Kind, list_in_docstring
from acqlive_analysis.settings import OPTIONS, settings_of_kind

documents_settings = list_in_docstring(
    {name: described for name, described in OPTIONS.items() if not described.required},
    after="The fields of `LocateSettings`",
)
"""A decorator that lists each setting in the docstring of a function that takes them as keywords."""


def settings_from(**keywords: Any) -> LocateSettings:
    """A measured image or a kept PSF may be given by its path."""
    if unknown := sorted(keywords.keys() - OPTIONS.keys()):
        raise TypeError(f"There is no keyword {unknown[0]!r}. The analysis settings are: {', '.join(OPTIONS)}.")
    for name in settings_of_kind(Kind.IMAGE):
        if isinstance(keywords.get(name), str | os.PathLike):
            keywords[name] = open_stack(keywords[name]).read(0)
    if isinstance(keywords.get("kept_psf"), str | os.PathLike):
        keywords["kept_psf"] = read_psf(Path(keywords["kept_psf"]).expanduser()).psf
    return LocateSettings(**keywords)
