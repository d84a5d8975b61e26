"""Every device's properties: find one, see what it can take, and change it."""

import math

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtGui import QColor
from PyQt6.QtWidgets import QDialog, QLineEdit, QTreeWidget, QTreeWidgetItem, QWidget

from acqlive.control.devices import DevicesControl
from acqlive.control.microscope import MicroscopeControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Choice, button, check_box
from acqlive.gui.widgets.layout import Label, column, row
from acqlive_devices.properties import DeviceProperty

REFRESH_MS = 100


class PropertiesDialog(QDialog):
    """It leaves the window usable, so that a change can be watched in the live image."""

    def __init__(self, parent: QWidget, control: DevicesControl, microscope: MicroscopeControl) -> None:
        super().__init__(parent)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle("Device properties")
        self._control = control
        self._microscope = microscope
        self._before = control.state.properties  # perhaps of another configuration
        self._shown: tuple[DeviceProperty, ...] = ()
        self.search = QLineEdit()
        self.search.setPlaceholderText("Find a device or a property")
        self.search.textChanged.connect(lambda _: self._filter())
        self.locked_too = check_box("Show read-only properties", lambda _: self._filter(), checked=True)
        self.list = QTreeWidget()
        self.list.setHeaderLabels(["Device", "Property", "Value"])
        self.list.setRootIsDecorated(False)
        self.list.setAlternatingRowColors(True)
        self.list.setColumnWidth(0, 150)
        self.list.setColumnWidth(1, 240)
        self.list.currentItemChanged.connect(lambda *_: self._offer())
        self.about = Label(colour=theme.DIM, wrap=True)
        self.complaint = Label(colour=theme.SERIOUS, wrap=True)
        self.choice = Choice({})
        self.text = QLineEdit()
        self.text.returnPressed.connect(self._set)
        self.set = button("Set", self._set, primary=True)
        editor = row(self.choice, self.text, self.set, button("Read again", control.read_properties))
        for place in (0, 1):
            editor.setStretch(place, 1)
        layout = column(
            row(self.search, self.locked_too), self.list, self.about, editor, self.complaint, grow=self.list
        )
        layout.setContentsMargins(12, 12, 12, 12)
        self.setLayout(layout)
        self.resize(660, 520)
        self._offer()
        control.read_properties()
        timer = QTimer(self)
        timer.timeout.connect(self.refresh)
        timer.start(REFRESH_MS)

    def refresh(self) -> None:
        if not (state := self._microscope.state).readout:
            self.close()
            return
        chosen = self._chosen()
        self.set.setEnabled(bool(state.activity.free and chosen and not chosen.locked))
        self.complaint.say(self._control.state.complaint)
        if (properties := self._control.state.properties) is not self._before:
            self._before = properties
            self._list(properties)

    def _chosen(self) -> DeviceProperty | None:
        line = self.list.indexOfTopLevelItem(self.list.currentItem())
        return self._shown[line] if 0 <= line < len(self._shown) else None

    def _list(self, properties: tuple[DeviceProperty, ...]) -> None:
        """The lines are kept, and with them the selection."""
        if len(properties) != len(self._shown):
            self.list.clear()
            self.list.addTopLevelItems([QTreeWidgetItem() for _ in properties])
        self._shown = properties
        for line, each in enumerate(properties):
            if item := self.list.topLevelItem(line):
                for place, text in enumerate((each.device, each.name, each.value)):
                    item.setText(place, text)
                    item.setForeground(place, QColor(theme.OFF if each.locked else theme.TEXT))
        self._filter()
        self._offer()

    def _filter(self) -> None:
        words = self.search.text().lower().split()
        for line, each in enumerate(self._shown):
            found = all(word in f"{each.device} {each.name}".lower() for word in words)
            if item := self.list.topLevelItem(line):
                item.setHidden(not found or bool(each.locked and not self.locked_too.isChecked()))

    def _offer(self) -> None:
        chosen = self._chosen()
        choices = chosen.choices if chosen else ()
        self.choice.setVisible(bool(choices))
        self.text.setVisible(not choices)
        self.choice.offer({each: each for each in choices})
        self.choice.setCurrentText(chosen.value if chosen else "")
        self.text.setText(chosen.value if chosen else "")
        for field in (self.choice, self.text):
            field.setEnabled(bool(chosen and not chosen.locked))
        self.about.say(_about(chosen) if chosen else "Choose a property to change it.")

    def _set(self) -> None:
        if chosen := self._chosen():
            value = self.choice.currentText() if chosen.choices else self.text.text().strip()
            self._control.set_property(chosen.device, chosen.name, value)


def _about(chosen: DeviceProperty) -> str:
    name = f"{chosen.device}: {chosen.name}."
    if chosen.locked:
        return f"{name} {chosen.locked}"
    if chosen.limits and math.isfinite(chosen.limits[0]):
        return f"{name} From {chosen.limits[0]:g} to {chosen.limits[1]:g}."
    return name
