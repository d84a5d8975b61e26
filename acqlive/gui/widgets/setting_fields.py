"""The field for one setting of the analysis, by the kind of value that it holds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from PyQt6.QtWidgets import QWidget

from acqlive.calibration import store
from acqlive.calibration.records import PsfCalibration
from acqlive.gui.widgets.inputs import Choice, Lengths, check_box
from acqlive.gui.widgets.numbers import Number, OptionalNumber
from acqlive_analysis import KeptPSF
from acqlive_analysis.options import Kind, Option


class SettingField(Protocol):
    @property
    def widgets(self) -> list[QWidget]: ...

    def value(self) -> Any:
        """Raises a `ValueError` that says what is wrong."""


def field_for(option: Option, value: Any) -> SettingField | None:
    """It shows `value` at first. A measured image has none."""
    kinds: dict[Kind, Callable[[Option, Any], SettingField]] = {
        Kind.DIAMETERS: DiametersField,
        Kind.FLAG: FlagField,
        Kind.CHOICE: ChoiceField,
        Kind.SIZE: SizeField,
        Kind.SHARE: ShareField,
        Kind.KEPT_PSF: _kept_psf_field,
    }
    return kinds[option.kind](option, value) if option.kind in kinds else None


def _kept_psf_field(option: Option, value: KeptPSF | None) -> SettingField:
    saved = [record.psf for record in store.saved(lambda _: None) if isinstance(record, PsfCalibration)]
    names = {psf: psf.name for psf in (*saved, value) if psf}
    return ChoiceField(replace(option, choices={None: "None", **names}), value)


def choices_of(option: Option) -> dict[str, Any]:
    return {label: value for value, label in option.choices.items()}


class DiametersField:
    def __init__(self, option: Option, value: Any) -> None:
        self._lengths = Lengths(option.if_empty)
        self._lengths.display([] if value is None else np.ravel(value).tolist())
        self.widgets: list[QWidget] = [self._lengths]

    def value(self) -> tuple[float, ...] | None:
        return self._lengths.value() or None


class FlagField:
    def __init__(self, option: Option, value: Any) -> None:
        self._box = check_box("", checked=value)
        self.widgets: list[QWidget] = [self._box]

    def value(self) -> bool:
        return self._box.isChecked()


class ChoiceField:
    def __init__(self, option: Option, value: Any) -> None:
        self._choice = Choice(choices_of(option))
        self._choice.display(value)
        self.widgets: list[QWidget] = [self._choice]

    def value(self) -> Any:
        return self._choice.value()


class SizeField:
    def __init__(self, option: Option, value: Any) -> None:
        self._option = option
        self._axes = [OptionalNumber("voxels", f"{axis}: automatic", positive=True) for axis in "zyx"]
        if value is not None:
            for field, size in zip(self._axes, np.broadcast_to(value, 3), strict=True):
                field.display(float(size))
        self.widgets: list[QWidget] = [*self._axes]

    def value(self) -> Any:
        sizes = [field.value() for field in self._axes]
        if not any(sizes) or sizes == [self._option.default] * 3:
            return self._option.default
        if not all(sizes):
            raise ValueError(f"{self._option.label}: give all three of z, y and x, or leave all three empty.")
        return tuple(sizes)


class ShareField:
    """In per cent. It may be left empty if the setting has no value by default."""

    def __init__(self, option: Option, value: Any) -> None:
        self._option = option
        optional = option.default is None
        self._number = OptionalNumber("%", option.if_empty) if optional else Number("%", 0, 100 * option.most, 1, 5)
        if value is not None:
            self._number.display(100 * value)
        self.widgets: list[QWidget] = [self._number]

    def value(self) -> float | None:
        percent = self._number.value()
        if percent is None:
            return None
        if not 0 <= percent <= 100 * self._option.most:
            raise ValueError(f"{self._option.label}: give from 0 to {100 * self._option.most:g} %.")
        return percent / 100
