"""What is remembered from one day to the next: each configuration's roles, and the last choices in the window."""

import json
import os
import threading
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from acqlive.errors import FileError
from acqlive.files.atomic import patiently, write_whole
from acqlive.files.home import home
from acqlive.files.session_record import first_fault
from acqlive_analysis import LocateSettings
from acqlive_devices import FocusLock, Knob, MicroscopeError, Role, ScanOrder, ScanPlan, Sequencing, ShutterUse
from acqlive_devices.stage import LONGEST_RUN_UP_UM, LONGEST_SETTLING_S

FORMAT_VERSION = 1
_editing = threading.Lock()


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)  # a misspelt key must not pass for a default


class StageProfile(_Strict):
    """The fields of a `StageSetup` that the user has chosen, or a rehearsal has found."""

    direction: Literal[-1, 0, 1] | None = None
    sequence: Sequencing | None = None
    follows_sequence: bool | None = None
    settle_s: float | None = Field(default=None, ge=0, le=LONGEST_SETTLING_S)
    run_up_um: float | None = Field(default=None, ge=0, le=LONGEST_RUN_UP_UM)
    backlash_um: float | None = Field(default=None, ge=0)
    focus_lock: FocusLock | None = None


class Profile(_Strict):
    """What the user has said of one configuration."""

    roles: dict[Role, Knob | None] = {}
    """None for a role that was taken away; a role that is not listed is guessed."""
    focus_direction: Literal[-1, 0, 1] = 0
    """Of the stage that the configuration starts with, unless `stages` says otherwise."""
    bit_depth: int | None = Field(default=None, ge=1, le=16)
    stages: dict[str, StageProfile] = {}
    """By their labels."""
    cameras: dict[str, dict[Role, Knob]] = {}
    """The knobs that were last chosen on each camera, with their limits."""
    shutters: dict[str, ShutterUse] = {}
    dark_preset: tuple[str, str] | None = None
    rehearsed: datetime | None = None


class LastRun(_Strict):
    """The last run's choices that are safe to offer again. Focus positions, pitch and ramps are not.

    Of the analysis settings, only what they say of the spheres is kept. Format 1 fixes the last four keys for that,
    and `of` and `settings` alone know them.
    """

    step_um: float = Field(default=0.2, gt=0)
    order: ScanOrder = ScanOrder.DEEP_TO_SHALLOW
    stacks: int = Field(default=1, ge=1)
    interval_s: float = Field(default=0, ge=0)
    parent_folder: str | None = None
    undistort: bool = False
    diameter_um: float = 2
    other_diameters_um: tuple[float, ...] = ()
    hard_diameters_um: tuple[float, ...] = ()
    dark: bool = False

    @classmethod
    def of(cls, plan: ScanPlan, settings: LocateSettings, folder: Path, undistort: bool = False) -> Self:
        return cls(
            step_um=plan.step_um,
            order=plan.order,
            stacks=plan.stacks,
            interval_s=plan.interval_s,
            parent_folder=str(folder.parent),
            undistort=undistort,
            diameter_um=settings.diameters[0],
            other_diameters_um=settings.diameters[1:],
            hard_diameters_um=settings.hard_diameters if settings.hard_diameter else (),
            dark=settings.dark,
        )

    @property
    def settings(self) -> LocateSettings:
        diameters = (self.diameter_um, *self.other_diameters_um)
        return LocateSettings(diameters, dark=self.dark, hard_diameter=self.hard_diameters_um or None)

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        _ = self.settings
        return self


class Preferences(_Strict):
    format_version: int = FORMAT_VERSION
    recent_configs: list[str] = []
    profiles: dict[str, Profile] = {}
    last_run: LastRun = Field(default_factory=LastRun, alias="habits")


def preferences_path() -> Path:
    return home() / "preferences.json"


def config_key(name: str) -> str:
    """The same for every way to spell a configuration, and for all of the simulator's samples."""
    if name == "demo" or name.partition(":")[0] == "sim":
        return name.partition(":")[0]
    return os.path.normcase(Path(name).expanduser().resolve())


def read_preferences() -> Preferences:
    path = preferences_path()
    try:
        content = json.loads(path.read_bytes())  # also with a byte-order mark, or in UTF-16
        if isinstance(content, dict) and str(content.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise ValueError(f"its format is version {content['format_version']}, and this acqlive reads version 1")
        return Preferences.model_validate(content)
    except FileNotFoundError:
        return Preferences()
    except ValidationError as error:
        cause = first_fault(error)
    except (OSError, ValueError, MicroscopeError) as error:
        cause = str(error)
    raise FileError(f"Cannot read {path} ({cause}). Correct it, or delete it to start from the defaults.")


def remember(change: Callable[[Preferences], Any], asked: bool = True) -> None:
    """Apply a change to the stored preferences.

    A file that cannot be read is never overwritten: it is set aside if the user has `asked` for the change, and
    otherwise left for them to mend.
    """
    path = preferences_path()
    with _editing:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                preferences = read_preferences()
            except FileError:
                if not asked:
                    return
                patiently(lambda: path.rename(path.with_name(f"preferences-unread-{time.time():.0f}.json")))
                preferences = Preferences()
        except OSError as error:
            raise FileError(
                f"Cannot save settings in {path}: {error.strerror}. Set ACQLIVE_HOME to a folder."
            ) from error
        change(preferences)
        write_whole(path, (preferences.model_dump_json(indent=2, by_alias=True) + "\n").encode(), overwrite=True)
