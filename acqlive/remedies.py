"""Messages that carry their remedy as data, and the words that the terminal and the window have for it."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Self

from acqlive_analysis.errors import Remedy
from acqlive_analysis.quality.finding import Finding

COMMANDS = ("calibrate", "export", "resume", "track")
"""Any other remedy is an option, named as its keyword is in Python."""
CALIBRATE_STAGE = Remedy("calibrate", "stage")
_FLAGS = {"aperture": "na", "height": "gap", "microscope": "config"}
_IN_THE_WINDOW = {
    "axes": "the axes “{}”",
    "calibrate": "“Calibrate…”",
    "export": "“Export…”",
    "hard_diameter": "“Hard diameter” under “Analyse again…”",
    "interval": "“Interval” on the tab “Dynamics”",
    "objective": "“Objective” under “Calibrate…”",
    "pitch": "“Pixel pitch” on the page “Set up”",
    "resume": "“Resume” on the page “Results”",
    "voxel": "“Voxel size”",
}


class Text(str):
    """A message of words and remedies. As a string, it is in Python's words.

    The words just before a remedy lead in to it, and are left out with it where it cannot be followed. So
    `Text("Choose another name", ", or give ", Remedy("overwrite", True), ".")` ends after "name" in the window.
    Build a longer message with `Text` too, also from an error: `str` and f-strings keep only the words.
    """

    parts: tuple[str | Remedy, ...]

    def __new__(cls, *given: object) -> Self:
        parts = tuple(chain.from_iterable(map(_parts_of, given)))
        text = super().__new__(cls, _worded(parts, _in_python))
        text.parts = parts
        return text

    def __getnewargs__(self) -> tuple:
        return self.parts

    @property
    def remedy(self) -> Remedy | None:
        """The first."""
        return next((part for part in self.parts if isinstance(part, Remedy)), None)


def _parts_of(thing: object) -> tuple[str | Remedy, ...]:
    message = thing.args[0] if isinstance(thing, Exception) and thing.args else thing
    if isinstance(message, Text):
        return message.parts
    return (thing if isinstance(thing, Remedy) else str(thing),)


def advice(*findings: Finding) -> Text:
    """Their texts, each with how to follow it."""
    parts: list[object] = []
    for finding in findings:
        parts += [" " * bool(parts), finding.text.removesuffix(".")]
        parts += [", using ", finding.remedy, "."] if finding.remedy else ["."]
    return Text(*parts)


def including_axial_factor(findings: Iterable[Finding], given: float) -> tuple[Finding, ...]:
    """A fit measures its factor on the z step in use. The advised factor replaces the `given` one, so includes it."""

    def including(finding: Finding) -> Finding:
        remedy = finding.remedy
        if given == 1 or not (remedy and remedy.name == "axial_factor" and isinstance(remedy.value, float)):
            return finding
        text = f"The z step in use includes an axial factor of {given:.3f}. {finding.text}"
        return Finding(finding.kind, text, Remedy("axial_factor", round(given * remedy.value, 3)))

    return tuple(map(including, findings))


def for_the_terminal(text: str) -> str:
    return _worded(Text(text).parts, _in_the_terminal)


def for_the_window(text: str) -> str:
    return _worded(Text(text).parts, lambda remedy: _IN_THE_WINDOW.get(remedy.name, "").format(remedy.value))


def _worded(parts: tuple[str | Remedy, ...], words_for: Callable[[Remedy], str]) -> str:
    words: list[str] = []
    for part in parts:
        if isinstance(part, str):
            words.append(part)
        elif own := words_for(part):
            words.append(own)
        else:
            del words[-1:]
    return "".join(words)


def _in_python(remedy: Remedy) -> str:
    if remedy == CALIBRATE_STAGE:
        return "`acqlive.calibrate_stage`"
    if remedy.name in COMMANDS:
        return f"`acqlive.{remedy.name}`"
    if isinstance(remedy.value, tuple):
        return f"`{remedy.name}=({', '.join(remedy.value).lower()})`"
    return f"`{remedy.name}={'' if remedy.value is None else repr(remedy.value)}`"


def _in_the_terminal(remedy: Remedy) -> str:
    if remedy.name in COMMANDS:
        return f"`acqlive {remedy.name}{' --stage' * (remedy == CALIBRATE_STAGE)}`"
    flag = f"--{_FLAGS.get(remedy.name, remedy.name).replace('_', '-')}"
    if remedy.value is None or isinstance(remedy.value, bool):
        return f"no {flag}" if remedy.value is False else flag
    return f"{flag} {' '.join(remedy.value) if isinstance(remedy.value, tuple) else remedy.value}"
