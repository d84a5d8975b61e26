"""Colours for a dark room."""

import pyqtgraph as pg
from PyQt6.QtGui import QColor, QPalette
from PyQt6.QtWidgets import QApplication

from acqlive_analysis.exposure.advice import Concern

BACKGROUND, WELL, RAISED, LINE = "#191b1e", "#0f1012", "#2a2d32", "#3b3f46"
TEXT, DIM, OFF = "#c9ccd1", "#8d939c", "#737983"
ACCENT, GOOD, MILD, SERIOUS = "#4fa3d1", "#74b87f", "#dba847", "#f0695c"
REFUSED = "#8c2a22"
SATURATED, FLOOR = "#ff3b30", "#2f6bff"
AXES = {"x": ACCENT, "y": MILD, "z": GOOD}  # as the charts colour them in turn
CONCERN = {Concern.NONE: GOOD, Concern.MILD: MILD, Concern.SERIOUS: SERIOUS}

_STYLE = f"""
QGroupBox {{ border: 1px solid {LINE}; border-radius: 4px; margin-top: 0.7em; padding-top: 0.5em; }}
QGroupBox::title {{ subcontrol-origin: margin; left: 8px; padding: 0 4px; color: {DIM}; }}
QGroupBox[display="true"] {{ border-style: dashed; }}
QPushButton {{ background: {RAISED}; border: 1px solid {LINE}; border-radius: 3px; padding: 4px 9px; }}
QPushButton:hover, QPushButton:focus {{ border-color: {ACCENT}; }}
QPushButton[primary="true"] {{ background: #21455c; border-color: #34688a; }}
QPushButton:pressed, QPushButton:checked {{ background: #2d6284; border-color: {ACCENT}; }}
QPushButton:disabled {{ background: {BACKGROUND}; border-color: {RAISED}; color: {OFF}; }}
QCheckBox::indicator:unchecked {{ border: 1px solid {OFF}; border-radius: 2px; background: {WELL}; }}
QTabBar#steps::tab {{ padding: 6px 22px; border-bottom: 2px solid {LINE}; color: {DIM}; font-weight: bold; }}
QTabBar#steps::tab:selected {{ border-bottom-color: {ACCENT}; color: {TEXT}; }}
QTabWidget#results > QTabBar::tab {{ padding: 5px 4px; border-bottom: 2px solid {LINE}; color: {DIM}; }}
QTabWidget#results > QTabBar::tab:selected {{ border-bottom-color: {ACCENT}; color: {TEXT}; }}
QProgressBar {{ border: 1px solid {LINE}; border-radius: 3px; background: {WELL}; text-align: center; }}
QProgressBar::chunk {{ background: #2d6284; }}
QSplitter::handle {{ background: {RAISED}; margin: 40px 4px; }}
QSplitter::handle:hover {{ background: {ACCENT}; }}
QMenuBar {{ background: {BACKGROUND}; }}
QMenuBar::item {{ padding: 2px 9px; }}
QMenuBar::item:selected, QMenu::item:selected {{ background: #2d6284; }}
QMenu {{ background: {RAISED}; border: 1px solid {LINE}; }}
QMenu::item:disabled {{ color: {OFF}; }}
QToolTip {{ background: {RAISED}; color: {TEXT}; border: 1px solid {LINE}; }}
"""


def apply_theme(app: QApplication) -> None:
    role = QPalette.ColorRole
    palette = QPalette(QColor(RAISED), QColor(BACKGROUND))
    colours = {
        role.Base: WELL,
        role.AlternateBase: BACKGROUND,
        role.PlaceholderText: OFF,
        role.Highlight: "#2d6284",
        role.Accent: ACCENT,
        role.Link: ACCENT,
    }
    for part, colour in colours.items():
        palette.setColor(part, QColor(colour))
    for part in (role.WindowText, role.Text, role.ButtonText, role.HighlightedText):
        palette.setColor(part, QColor(TEXT))
        palette.setColor(QPalette.ColorGroup.Disabled, part, QColor(OFF))
    app.setStyle("Fusion")
    app.setPalette(palette)
    app.setStyleSheet(_STYLE)
    pg.setConfigOptions(background=WELL, foreground=DIM)
