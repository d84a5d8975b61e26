"""What users' scripts can depend on, as plain values.

`python tests/interface.py > tests/fixtures/interface-COMMIT.json` pins a release's.
"""

import dataclasses
import enum
import inspect
import json
from importlib import import_module

import typer.main

PACKAGES = ("acqlive", "acqlive_analysis", "acqlive_devices", "acqlive_devices.sim")


def parameters_of(function):
    """Each as "name kind", and then its default if it has one. A default that is no plain value is only noted."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        words = [parameter.name, parameter.kind.name.lower()]
        if isinstance(parameter.default, str | int | float | tuple | None):
            words.append(json.dumps(parameter.default))
        elif parameter.default is not parameter.empty:
            words.append("optional")
        described.append(" ".join(words))
    return described


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def describe(thing):
    """The parameters of a function; those of a class and its methods, and its other attributes; an enum's values."""
    if not inspect.isclass(thing):
        return {"calls": {"": parameters_of(thing)}, "attributes": []}
    if issubclass(thing, enum.Enum):
        return {"calls": {}, "attributes": [f"{member.name}={member.value}" for member in thing]}
    if issubclass(thing, Exception):
        return {"calls": {}, "attributes": [f"is a {base.__name__}" for base in thing.__mro__]}
    members = {name: getattr(thing, name) for name in vars(thing) if not name.startswith("_")}
    methods = {name: parameters_of(member) for name, member in members.items() if is_method(member)}
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    attributes = sorted(name for name in {*members, *fields} if not name.startswith("_"))
    return {"calls": {"": parameters_of(thing)} | methods, "attributes": attributes}


def public_names():
    modules = [import_module(name) for name in PACKAGES]
    return {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}


def commands():
    """For each command, its arguments and flags."""
    group = typer.main.get_command(import_module("acqlive.cli").app)
    return {
        name: {" ".join(option.opts): _describe_option(option) for option in command.params}
        for name, command in {"": group, **group.commands}.items()
    }


def _describe_option(option):
    words = [f"takes {0 if getattr(option, 'is_flag', False) else option.nargs}"]
    if option.multiple:
        words.append("repeats")
    words.append("required" if option.required else f"default {json.dumps(option.default)}")
    return ", ".join(words)


if __name__ == "__main__":
    names = {name: describe(thing) for name, thing in public_names().items()}
    columns = import_module("acqlive_analysis.table").COLUMNS
    print(json.dumps({"names": names, "commands": commands(), "columns": columns}, indent=1))
