"""The positions of the next run: mark them, put them in order, go back to them, and keep them in a file."""

from functools import partial
from pathlib import Path

import numpy as np
from useq import GridRowsColumns, Position

from acqlive.calibration.lookup import scale_for
from acqlive.control.base import Done, finished
from acqlive.control.messages import Messages
from acqlive.control.microscope import MicroscopeControl
from acqlive.remedies import CALIBRATE_STAGE, Text
from acqlive.runs.plans.plan_files import read_positions, write_positions
from acqlive.runs.plans.sequences import MOST_POSITIONS
from acqlive_analysis.quality.plain import counted
from acqlive_devices import MicroscopeError, xy_stage
from acqlive_devices.microscope import Microscope


class Positions:
    """The list itself is in the microscope's state, as its numbers hold only for those stages."""

    def __init__(self, messages: Messages, microscope: MicroscopeControl) -> None:
        self._messages = messages
        self._microscope = microscope

    def mark(self, instead_of: int | None = None) -> Done:
        """Add the present place, or put it in place of a listed one. The present focus becomes its shallow end."""

        def job(microscope: Microscope) -> None:
            here = self._here(microscope)
            if instead_of is None:
                self._add([here])
            else:
                self.edit(instead_of, x=here.x, y=here.y, z=here.z)

        return self._microscope.request(job)

    def lay_grid(self, rows: int, columns: int, overlap: float) -> Done:
        """Add tiles around the present place, all with the present focus. They overlap by that share of the field."""

        def job(microscope: Microscope) -> None:
            here = self._here(microscope)
            scale = scale_for(microscope, self._microscope.state.given_pitch_um)
            width, height = scale.field_on_stage_um(microscope.frame_shape)
            grid = GridRowsColumns(
                rows=rows, columns=columns, overlap=(100 * overlap,) * 2, fov_width=width, fov_height=height
            )
            places = np.round([(tile.x, tile.y) for tile in grid] + np.array([here.x, here.y]), 3)
            self._add([here.replace(x=x, y=y) for x, y in places.tolist()])
            if not scale.stage_axes:
                self._messages.warn(
                    Text("Before you join the tiles, measure the stage's axes with ", CALIBRATE_STAGE, ".")
                )

        return self._microscope.request(job)

    def edit(self, number: int, **changes: object) -> None:
        self._microscope.set_positions(
            lambda listed: [each.replace(**changes) if place == number else each for place, each in enumerate(listed)]
        )

    def remove(self, numbers: set[int]) -> None:
        self._microscope.set_positions(lambda listed: [each for at, each in enumerate(listed) if at not in numbers])

    def move(self, number: int, to: int) -> None:
        def moved(listed: list[Position]) -> list[Position]:
            listed.insert(to, listed.pop(number))
            return listed

        self._microscope.set_positions(moved)

    def go_to(self, position: Position, confirmed: bool = False) -> Done:
        """To its shallow end. The focus is at the shallower of the two places while the XY stage moves."""
        assert position.x is not None
        assert position.y is not None
        target = position.x, position.y
        focus_um = self._microscope.state.shallow_um if position.z is None else position.z

        def job(microscope: Microscope) -> None:
            if focus_um is not None:
                self._microscope.state.check_move(focus_um)
                if (microscope.position_um - focus_um) * microscope.focus_direction > 0:
                    microscope.move_focus(focus_um)
            xy_stage.move(microscope.core, target)
            if focus_um is not None:
                microscope.move_focus(focus_um)

        if not confirmed and self._microscope.asks_first((focus_um,), partial(self.go_to, position, True), [target]):
            return finished()
        return self._microscope.request(job, brief=False)

    def load(self, path: Path) -> Done:
        """Add those of a plan, or of a list from Micro-Manager."""

        def job(microscope: Microscope) -> None:
            core = microscope.core
            positions = read_positions(path, xy_stage.label_of(core), core.getFocusDevice(), self._messages.warn)
            if any(each.x is None or each.y is None for each in positions):
                raise MicroscopeError(
                    f"Not every position in {path.name} has x and y. Load a list that has both for every position."
                )
            self._add(positions)
            self._messages.tell(f"Added {counted(len(positions), 'position')} from {path}")

        return self._microscope.request(job, brief=False)

    def save(self, path: Path) -> None:
        """The user has agreed to replace a file of that name."""
        with self._messages.catching():
            write_positions(path, self._microscope.state.positions)
            self._messages.tell(f"Wrote {path}")

    def _add(self, positions: list[Position]) -> None:
        if len(self._microscope.state.positions) + len(positions) > MOST_POSITIONS:
            raise MicroscopeError(f"A run has at most {MOST_POSITIONS} positions.")
        self._microscope.set_positions(lambda listed: [*listed, *positions])

    def _here(self, microscope: Microscope) -> Position:
        x, y = microscope.core.getXYPosition(xy_stage.label_of(microscope.core))
        here = Position(x=round(x, 3), y=round(y, 3), z=round(microscope.position_um, 3))
        if here.z == self._microscope.state.deep_um:
            self._messages.warn(
                "The focus is at the deep mark, but becomes the shallow end of this position. If you did not mean "
                "that, focus on the shallow end and press Update."
            )
        return here
