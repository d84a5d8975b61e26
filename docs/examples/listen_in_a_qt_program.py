import useq
from pymmcore_plus import CMMCorePlus
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication, QLabel

import acqlive


class Verdict(QLabel):
    returned = Signal(object)  # it carries each result to Qt's thread

    def __init__(self):
        super().__init__("No stack yet")
        self.returned.connect(self.show_result)

    def show_result(self, result):
        self.setText(f"Stack {result.index}: {result.particles} particles")


app = QApplication([])
core = CMMCorePlus.instance()  # the one that pymmcore-gui and napari-micromanager use
core.loadSystemConfiguration()
verdict = Verdict()
verdict.show()

listener = acqlive.listen(core, diameter=10, deeper="larger", out="listened", on_result=verdict.returned.emit)
app.aboutToQuit.connect(listener.close)

core.run_mda(useq.MDASequence(z_plan={"range": 6, "step": 1}))  # or the program's own Run button
if __name__ == "__main__":
    app.exec()
