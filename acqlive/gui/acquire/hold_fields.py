"""The fields that say whether the sample is held in view, by how far, and what is followed."""

from acqlive.control.request import Followed
from acqlive.control.run import RunControl
from acqlive.gui.widgets.inputs import Choice, check_box
from acqlive.gui.widgets.layout import column, row
from acqlive.gui.widgets.numbers import Number
from acqlive.runs.plans.extras import LONGEST_HOLD_UM


class HoldFields:
    def __init__(self, run: RunControl) -> None:
        self._run = run
        self.hold = check_box("Hold in view, within", lambda holds: run.edit(holds=holds))
        self.hold.setToolTip("Between stacks, the XY stage and the focus range follow the sample.")
        self.travel = Number("µm", 0.1, LONGEST_HOLD_UM, 1, 1, lambda travel: run.edit(hold_um=travel))
        self.travel.setToolTip(
            "The largest distance that each stage may move from its planned position, along each axis."
        )
        self.travel.setAccessibleName("Hold in view")
        self.followed = Choice({each.value: each for each in Followed}, lambda followed: run.edit(followed=followed))
        self.layout = column(row(self.hold, self.travel, grow=self.travel), self.followed, spacing=4)

    def refresh(self) -> None:
        request = self._run.state.request
        self.hold.setChecked(request.holds)
        self.travel.setEnabled(request.holds)
        self.travel.display(request.hold_um)
        self.followed.setVisible(request.holds)
        self.followed.display(request.followed)
