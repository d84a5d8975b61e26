"""Walk the tutorial in the real window, and take its pictures anew: `python docs/retake_pictures.py [FOLDER]`.

It takes a few minutes, and leaves your own preferences and calibrations alone. Without a screen, set
`QT_QPA_PLATFORM=offscreen`. With `--every-view` it also takes those views that the manual does not show.
"""

import argparse
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication

from acqlive import Simulation
from acqlive.control.microscope_state import Activity, End
from acqlive.control.run import Phase
from acqlive.control.workbench import Workbench
from acqlive.gui.app import prepare
from acqlive.gui.main_window import MainWindow, Step
from acqlive.runs import demo
from acqlive_devices.sim import SimulatedConfocal

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from driving import answer, choose, click, dialog, type_in, until

SIZE = (1358, 700)  # what a 1366 x 768 screen leaves
STEPS = ("set_up", "calibrate", "acquire", "judge", "open_own_file", "experiment", "demo", "rehearse")


class Walk:
    def __init__(self, pictures, scratch, every_view, size):
        self.pictures = pictures
        self.scratch = scratch
        self.every_view = every_view
        self.bench = Workbench()
        self.window = MainWindow(self.bench)
        self.window.resize(*size)
        self.window.show()

    def take(self, name, widget=None, in_manual=True, after_ms=900):
        if in_manual or self.every_view:
            QTest.qWait(after_ms)
            news = self.window.messages.news
            news.setText(news.text().replace(f"{self.scratch}{os.sep}", ""))
            path = self.pictures / f"{name}.png"
            (widget or self.window).grab().save(str(path))
            Image.open(path).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=3).save(
                path, optimize=True
            )
            print(path, flush=True)

    def focus_on(self, position):
        type_in(self.window.focus.target, position)
        click(self.window.focus.go)
        until(lambda: self.window.focus.position.text().startswith(position))

    def demo(self):
        page = self.window.results
        view = page.view
        self.window.run_demo(demo.plan(demo.STACKS), self.scratch / "acqlive-demo")
        until(lambda: self.bench.structure.state.measured)
        self.take("demo-first", in_manual=False)
        until(
            lambda: len(self.bench.tracks.state.tracks.stacks) == len(self.bench.structure.state.structure.stacks) == 8
        )
        choose(page.structure.choice, "Bond order")
        click(view.in_3d)
        click(view.hide_fluid)
        view.fit()
        view.zoom(1.15)
        self.take("crystallite")
        click(view.hide_fluid)
        choose(view.colouring, "averaged q₆")
        choose(view.cut, "Cut at y")
        choose(page.structure.choice, "Structure factor")
        self.take("cut", in_manual=False)
        click(view.ellipsoids)
        choose(page.structure.choice, "Volume fraction against depth")
        self.take("ellipsoids", in_manual=False)
        click(view.ellipsoids)
        click(view.tracks)
        choose(view.colouring, "displacement")
        choose(page.structure.choice, "Gaps between particles")
        self.take("tracks-3d", in_manual=False)
        choose(view.cut, "No cut")
        click(view.in_3d)
        click(view.region)
        for axis, ends in {"x": ("11", "20"), "y": ("10", "19"), "z": ("5", "12")}.items():
            for field, end in zip(page.region.fields[axis], ends, strict=True):
                type_in(field, end)
        page.tabs.setCurrentWidget(page.dynamics)
        until(lambda: self.bench.tracks.state.tracks.region.z == (5, 12))
        self.take("region")
        for widget in (view.tracks, view.region):
            click(widget)
        choose(view.colouring, "error")
        page.tabs.setCurrentWidget(page.series)
        self.window.go_to(Step.SET_UP)

    def set_up(self):
        window = self.window
        window.devices.config.setCurrentText("sim:fluid")
        click(window.devices.load)
        click(window.focus.live)
        self.focus_on("3")
        self.bench.microscope.mark(End.SHALLOW)
        click(window.devices.auto_gain)
        until(lambda: "of the range is used" in window.messages.news.text())
        until(lambda: self.bench.microscope.state.activity is Activity.LIVE)
        self.take("set-up")
        if self.every_view:
            click(window.devices.properties)
            properties = dialog(self.window, "Device properties")
            until(properties.list.topLevelItemCount)
            properties.list.setCurrentItem(properties.list.findItems("Gain", Qt.MatchFlag.MatchExactly, 1)[0])
            self.take("properties", properties)
            properties.close()

    def rehearse(self):
        """Last, as it changes what is remembered of the stage."""
        self.window.go_to(Step.SET_UP)
        self.window.load("sim")
        until(lambda: (state := self.bench.microscope.state).activity.free and state.readout.name == "sim")
        self.focus_on("5")
        click(self.window.devices.rehearse)
        rehearsal = dialog(self.window, "Rehearsal")
        click(rehearsal.start)
        until(lambda: "are saved in" in rehearsal.status.text())
        rehearsal.status.hide()  # it has the path of the scratch folder
        self.take("rehearsal", rehearsal)
        rehearsal.close()

    def calibrate(self):
        steps = self.window.calibration
        click(self.window.devices.calibrate)
        click(steps.measure)
        until(steps.save.isEnabled)
        self.take("calibrate")
        click(steps.save)
        until(lambda: self.bench.calibration.state.saved and self.bench.microscope.state.activity.free)
        if self.every_view:
            steps.tabs.setCurrentIndex(1)
            self.bench.calibration.axial_from_indices(1.518, 1.49, 1.35, "diel")
            until(steps.save_axial.isEnabled)
            self.take("axial")
        click(steps.back)

    def acquire(self):
        window = self.window
        click(window.focus.snap)
        until(lambda: self.bench.microscope.preview)
        click(window.devices.crop)
        click(window.devices.crop)
        until(lambda: window.devices.field.text().startswith("256 x 256"))
        window.go_to(Step.ACQUIRE)
        type_in(window.plan.ends[End.DEEP], "13")
        type_in(window.plan.schedule.stacks, "8")
        type_in(window.plan.schedule.interval, "10")
        type_in(window.plan.folder, "tutorial")
        click(window.progress.start)
        until(lambda: (progress := self.bench.run.state.progress).saved >= 3 and 20 < len(progress.planes) < 40)
        self.take("acquire", after_ms=100)

    def judge(self):
        page = self.window.results
        self.window.go_to(Step.RESULTS)
        self.take("analysing", in_manual=False)
        until(lambda: self.bench.run.state.phase is Phase.ENDED)
        review = until(lambda: (review := self.bench.results.state.review) and review.stack.index == 7 and review)
        until(lambda: len(self.bench.tracks.state.tracks.stacks) == 8)
        self.take("series", in_manual=False)
        page.tabs.setCurrentWidget(page.quality)
        self.take("verdict")
        page.tabs.setCurrentWidget(page.dynamics)
        choose(page.view.colouring, "displacement")
        self.take("dynamics")
        self.other_views(review)

    def other_views(self, review):
        page = self.window.results
        click(page.view.in_3d)
        page.view.zoom(1.3)
        self.take("solid", in_manual=False)
        click(page.view.in_3d)
        choose(page.view.colouring, "error")
        page.tabs.setCurrentWidget(page.instrument)
        self.take("instrument")
        page.tabs.setCurrentWidget(page.table)
        until(page.table.model().rowCount)
        page.table.selectRow(int(((review.spheres.centres - review.size_um / 2) ** 2).sum(axis=1).argmin()))
        until(lambda: self.bench.results.state.particle)
        page.view.zoom(2)
        self.take("table", in_manual=False)
        page.tabs.setCurrentWidget(page.particle)
        self.take("window")
        click(page.stacks.export)
        export = dialog(self.window, "Export")
        export.folder.line.setText("tutorial/export")
        self.take("export", export)
        answer(export, "Export")
        click(page.stacks.report)
        until((self.scratch / "tutorial" / "report.html").exists)
        interrupted = shutil.copytree(self.scratch / "tutorial", self.scratch / "interrupted")
        for path in interrupted.glob("particles/000[5-7].*"):
            path.unlink()
        self.window.open_session(interrupted)
        page.tabs.setCurrentWidget(page.series)
        until(page.stacks.resume.isVisible)
        self.take("resume", after_ms=2000)

    def open_own_file(self):
        """A plain TIFF of a frozen glass stands in for the user's."""
        confocal = SimulatedConfocal(Simulation(pixels=(192, 192), depth_um=16, drift_um_s=(0.02, 0.03)))
        stacks = [confocal.stack([3 + 0.2 * plane for plane in range(50)]) for _ in range(4)]
        tifffile.imwrite(self.scratch / "my-glass.tif", np.array(stacks), imagej=True, metadata={"axes": "TZYX"})
        page = self.window.results
        self.window.open_session(self.scratch / "my-glass.tif")
        question = dialog(self.window, "About this file")
        for axis, size in zip("zyx", ("200 nm", "160 nm", "160 nm"), strict=True):
            type_in(question.voxel[axis], size)
        answer(question, "Open")
        until(lambda: "has not been analysed" in page.summary.text())
        click(page.stacks.analyse)
        settings = dialog(self.window, "Analyse")
        click(settings.fields.suggest)
        until(lambda: "diameter" in settings.fields.suggestion.text())
        settings.folder.line.setText("my-glass-analysis")
        self.take("analyse", settings)
        answer(settings, "Analyse")
        until(lambda: len(self.bench.tracks.state.tracks.stacks) == 4 and not self.bench.busy)
        page.tabs.setCurrentWidget(page.dynamics)
        type_in(page.dynamics.interval, "1 min")
        until(lambda: self.bench.tracks.state.tracks.lag_s)
        self.take("own-file")

    def experiment(self):
        window = self.window
        window.go_to(Step.SET_UP)
        window.load("sim:two-dyes")
        until(lambda: (state := self.bench.microscope.state).activity.free and "Channel" in state.readout.presets)
        self.focus_on("3")
        click(window.focus.snap)
        window.calibrate("stage")
        click(window.calibration.measure_stage)
        until(lambda: "in use" in window.calibration_result.stage.text())
        self.take("stage-axes", in_manual=False)
        click(window.calibration.back)
        click(window.devices.roles)
        self.take("roles", roles := dialog(window, "Roles"), in_manual=False)
        roles.reject()
        window.go_to(Step.ACQUIRE)
        type_in(window.plan.ends[End.SHALLOW], "3")
        type_in(window.plan.ends[End.DEEP], "11")
        click(window.plan.positions)
        positions = dialog(window, "Positions")
        type_in(positions.rows, "1")
        click(positions.grid)
        self.take("positions", positions, in_manual=False)
        positions.close()
        click(window.plan.channels)
        channels = dialog(window, "Channels")
        for _ in range(2):
            click(channels.add)
        type_in(channels.channels[1].diameter, "1.4")
        choose(channels.channels[1].ramp.role, "Laser power")
        self.take("channels", channels, in_manual=False)
        answer(channels, "Use")
        choose(window.plan.schedule.timing, "Logarithmic")
        type_in(window.plan.schedule.stacks, "20")
        type_in(window.plan.schedule.interval, "2 min")
        type_in(window.plan.schedule.until, "12 h")
        type_in(window.plan.folder, "night")
        click(window.progress.start)
        until(lambda: (progress := self.bench.run.state.progress).saved == 3 and 10 < len(progress.planes) < 40)
        self.take("experiment", after_ms=100)
        until(lambda: self.bench.run.state.progress.analysed == 4)
        window.go_to(Step.RESULTS)
        click(window.results.stacks.together)
        until(lambda: self.bench.results.state.companions)
        self.take("together")
        click(window.results.view.in_3d)
        self.take("together-3d", in_manual=False, after_ms=3000)
        click(window.results.view.in_3d)
        click(window.results.stacks.together)
        self.bench.run.stop()
        until(lambda: self.bench.run.state.phase is Phase.ENDED)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent / "pictures")
    parser.add_argument("--every-view", action="store_true")
    parser.add_argument("--size", type=int, nargs=2, default=SIZE, help="Of the window, in pixels.")
    parser.add_argument("--keep", type=Path, help="A new folder for the sessions, in place of a temporary one.")
    parser.add_argument("--only", nargs="+", choices=STEPS, help="Some steps need those before them.")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    app = QApplication(["acqlive"])
    prepare(app)
    pictures = arguments.folder.resolve()
    keep = arguments.keep and arguments.keep.resolve()
    with tempfile.TemporaryDirectory() as temporary, chdir(temporary):
        scratch = (keep or Path(temporary)).resolve()
        scratch.mkdir(exist_ok=True)
        os.chdir(scratch)
        os.environ["ACQLIVE_HOME"] = str(scratch / "home")
        walk = Walk(pictures, scratch, arguments.every_view, arguments.size)
        try:
            for step in arguments.only or STEPS:
                getattr(walk, step)()
        finally:
            print(*(message.text for message in walk.bench.messages.all), sep="\n")
            walk.bench.close()


if __name__ == "__main__":
    main()
