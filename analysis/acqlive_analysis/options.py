"""How a setting is described: once, for the command line, the window and `help()` alike."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from enum import Enum
from typing import Any, TypeVar

Documented = TypeVar("Documented")


class Kind(Enum):
    """What a setting holds. The value is its type in a docstring."""

    DIAMETERS = "float or sequence of float"
    FLAG = "bool"
    CHOICE = "one of its choices"
    SIZE = "float or (z, y, x)"
    SHARE = "float"
    IMAGE = "ndarray or path"
    KEPT_PSF = "KeptPSF or path"


class Group(Enum):
    """Where the window shows a setting. The value is the heading."""

    SAMPLE = "Particles"
    METHOD = "Detection and refinement"
    PAPER = "Advanced parameters"


@dataclass(frozen=True)
class Option:
    kind: Kind
    group: Group
    label: str
    help: str
    default: Any = inspect.Parameter.empty
    choices: Mapping[Any, str] = field(default_factory=dict)
    """Each value, and its label."""
    most: float = 0.99
    """The largest share."""
    if_empty: str = ""
    """What an empty field in the window stands for."""

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    def entry(self, name: str) -> str:
        """Its entry among a docstring's parameters."""
        choices = ", ".join(repr(getattr(choice, "value", choice)) for choice in self.choices)
        heading = f"{name} : {{{choices}}}" if choices else f"{name} : {self.kind.value}"
        if self.default is None:
            heading += ", optional"
        elif not self.required:
            heading += f", default {getattr(self.default, 'value', self.default)!r}"
        return "\n".join([heading, *textwrap.wrap(self.help, 116, initial_indent="    ", subsequent_indent="    ")])


def option(kind: Kind, group: Group, label: str, help: str, **more: Any) -> Any:
    """A field of a dataclass that carries its `Option`."""
    described = Option(kind, group, label, help, **more)
    is_image = kind is Kind.IMAGE
    default: Any = MISSING if described.required else described.default
    return field(default=default, repr=not is_image, compare=not is_image, metadata={"option": described})


def options_of(settings: type) -> dict[str, Option]:
    return {each.name: each.metadata["option"] for each in fields(settings)}


def list_in_docstring(options: Mapping[str, Option], after: str) -> Callable[[Documented], Documented]:
    """A decorator that puts an entry for each option into a docstring, below the line that holds `after`."""

    def decorate(documented: Documented) -> Documented:
        if documented.__doc__:  # python -OO has none
            lines = inspect.cleandoc(documented.__doc__).splitlines()
            place = 1 + next(number for number, line in enumerate(lines) if after in line)
            lines[place:place] = [described.entry(name) for name, described in options.items()]
            documented.__doc__ = "\n".join(lines)
        return documented

    return decorate
