import pytest
from PyQt6.QtCore import QLocale, QPoint, QPointF, Qt
from PyQt6.QtGui import QWheelEvent
from PyQt6.QtWidgets import QApplication

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import nanometres, round_length
from acqlive.gui.widgets.numbers import Number, OptionalNumber
from acqlive_analysis.quality.plain import amount_of_bytes, duration
from driving import shows


@pytest.fixture
def german(qapp):
    before = QLocale()
    QLocale.setDefault(QLocale("de_DE"))
    yield
    QLocale.setDefault(before)


@pytest.mark.parametrize("typed", ["12.5", "12,5"])
def test_a_number_is_reported_once_and_whole_with_either_decimal_mark(qtbot, german, typed):
    heard = []
    field = Number("µm", 0, 1000, 2, 1, heard.append)
    qtbot.addWidget(field)
    field.display(3)
    field.selectAll()
    qtbot.keyClicks(field, typed)
    qtbot.keyClick(field, Qt.Key.Key_Return)
    assert heard == [12.5]
    assert field.text() == "12.5 µm"


@pytest.mark.parametrize(
    ("unit", "decimals", "typed", "value"),
    [
        ("µm", 2, "200 nm", 0.2),
        ("µm", 2, "0.125", 0.125),
        ("ms", 3, "0.1 s", 100),
        ("s", 2, "1,5 min", 90),
        ("mW", 2, "500 uW", 0.5),
        ("%", 2, "150", None),
        ("%", 2, "-5", None),
        ("%", 2, "20 mW", None),
        ("s", 2, "1 min 30", None),
        ("µm", 2, "1 0", None),
        ("", 0, "2.5", None),
    ],
)
def test_a_field_takes_a_unit_or_refuses_visibly_and_never_yields_another_number(qtbot, unit, decimals, typed, value):
    heard = []
    field = Number(unit, 0, 100, decimals, 1, heard.append)
    qtbot.addWidget(field)
    field.display(3)
    field.selectAll()
    qtbot.keyClicks(field, typed)
    assert field.text() == typed
    qtbot.keyClick(field, Qt.Key.Key_Return)
    assert heard == ([] if value is None else [value])
    assert field.text() == (typed if value is None else f"{value:g} {unit}".strip())
    assert field.value() == (value or 3)
    assert (shows(field, theme.REFUSED) > 0) == (value is None)
    assert value or typed in field.refusal


def test_scrolling_past_a_field_does_not_turn_it(qtbot):
    field = Number("%", 0, 100, 0, 1)
    qtbot.addWidget(field)
    nothing = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False
    QApplication.sendEvent(field, QWheelEvent(QPointF(), QPointF(), QPoint(), QPoint(0, 120), *nothing))
    assert field.value() == 0


@pytest.mark.parametrize(
    ("typed", "value"),
    [("0,16", 0.16), (" 2 um", 2), ("160 nm", 0.16), ("2 s", None), ("1.2.3", None), ("nan", None), ("-1", None)],
)
def test_text_that_is_no_length_in_the_fields_unit_is_never_taken_for_one(qtbot, typed, value):
    heard = []
    field = OptionalNumber("µm", "", heard.append, positive=True)
    qtbot.addWidget(field)
    field.display(5)
    field.selectAll()
    qtbot.keyClicks(field, typed)
    qtbot.keyClick(field, Qt.Key.Key_Return)
    assert heard == [value]
    assert bool(field.refusal) == (value is None)


def test_amounts_read_as_people_say_them():
    assert [duration(each) for each in (2.14, 59.7, 3725)] == ["2.1 s", "1 min 0 s", "1 h 2 min"]
    assert [amount_of_bytes(each) for each in (52_428_800, 999_900, 3e12)] == ["52.4 MB", "1 MB", "3 TB"]
    assert [nanometres(each) for each in (0.00213, 0.25)] == ["2.1 nm", "250 nm"]
    assert [round_length(each) for each in (0.19, 7, 1000)] == pytest.approx([0.1, 5, 1000])
