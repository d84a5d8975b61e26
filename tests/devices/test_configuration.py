import subprocess
import sys
from types import SimpleNamespace

import pymmcore
import pytest
from pymmcore_plus.experimental.unicore import ShutterDevice

from acqlive_devices import MicroscopeError, ScanPlan, configuration
from acqlive_devices.microscope import Microscope

pytestmark = pytest.mark.skipif(configuration.demo_folder() is None, reason="no demo adapters for this platform")

MINIMAL = """# Mikroskop für Kolloide
Device,Cam,DemoCamera,DCam
Device,Z,DemoCamera,DStage
Property,Core,Initialize,1
Property,Core,Camera,Cam
Property,Core,Focus,Z
"""


class Lamp(ShutterDevice):
    lit = False

    def get_open(self):
        return self.lit

    def set_open(self, open):
        self.lit = open


@pytest.fixture
def demo():
    with Microscope("demo") as microscope:
        yield microscope


@pytest.mark.parametrize("says_it_can_sequence", ["No", "Yes"])
def test_the_demo_configuration_takes_a_stack(demo, says_it_can_sequence):
    demo.core.setProperty("Z", "UseSequences", says_it_can_sequence)
    (stack,) = demo.scan(ScanPlan(0, 6, 0.2))
    assert stack.planes.shape == (31, 512, 512)
    assert not stack.sequenced
    assert stack.fault is None
    assert stack.positions_um == pytest.approx(ScanPlan(0, 6, 0.2).positions_um)
    assert not demo.core.getShutterOpen()


def test_the_pitch_follows_objective_and_binning(demo):
    demo.core.setProperty("Objective", "Label", "Nikon 40X Plan Fluor ELWD")
    demo.core.setProperty("Camera", "Binning", 2)
    assert demo.pitch_um == 0.5
    demo.core.setProperty("Objective", "Label", "Objective-2")
    assert demo.pitch_um is None


def test_colour_and_continuous_autofocus_are_refused(demo):
    demo.core.enableContinuousFocus(True)
    with pytest.raises(MicroscopeError, match="autofocus"):
        demo.check(ScanPlan(0, 1, 0.2))
    demo.core.setProperty("Camera", "PixelType", "32bitRGB")
    with pytest.raises(MicroscopeError, match="grey"):
        demo.check(ScanPlan(0, 1, 0.2))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_cfg_loads_however_an_editor_saved_it(tmp_path, encoding):
    path = tmp_path / "μ scope.cfg"
    path.write_text(MINIMAL, encoding=encoding, newline="\r\n")
    with Microscope(path) as microscope:
        assert microscope.core.getCameraDevice() == "Cam"
        assert microscope.pitch_um is None
        assert "no shutter" in microscope.check(ScanPlan(0, 1, 0.5))[0]


def test_python_devices_in_a_cfg_are_not_skipped(tmp_path):
    path = tmp_path / "mixed.cfg"
    path.write_text(f"#py pyDevice,Lamp,{__name__},Lamp\n{MINIMAL}#py Property,Core,Shutter,Lamp\n", encoding="utf-8")
    lit = []
    with Microscope(path) as microscope:
        next(microscope.scan(ScanPlan(0, 1, 0.5), on_plane=lambda *_: lit.append(microscope.core.getShutterOpen())))
        assert lit == [True] * 3
        assert not microscope.core.getShutterOpen()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Give `sim`, `demo`"),
        ("Device,Cam,NoSuchAdapter,Cam\n", "NoSuchAdapter.*device interface is version \\d\\d"),
        (MINIMAL + "Property,Cam,Gain,loud\nProperty,Cam,Binning,7\n", "Line \\d.*Correct that line"),
    ],
)
def test_a_bad_cfg_names_the_cause_and_the_mend(tmp_path, text, message):
    if text:
        (tmp_path / "bad.cfg").write_text(text, encoding="utf-8")
    with pytest.raises(MicroscopeError, match=message):
        Microscope(tmp_path / "bad.cfg")


def test_the_pip_adapters_do_not_hide_a_real_install(monkeypatch, tmp_path):
    pip, real = configuration.demo_folder(), tmp_path / "Micro-Manager-2.0"
    monkeypatch.setattr(configuration, "find_micromanager", lambda **_: [str(pip), str(real)])
    assert configuration.adapter_folders(tmp_path / "mine.cfg") == [real, pip]
    assert configuration.adapter_folders(pip / "MMConfig_demo.cfg") == [pip, real]


def test_micromanager_path_wins_over_adapters_beside_the_cfg(monkeypatch, tmp_path):
    old, chosen = tmp_path / "Micro-Manager-1.4", tmp_path / "Micro-Manager-2.0"
    old.mkdir()
    (old / "mmgr_dal_DemoCamera.dll").touch()
    assert configuration.adapter_folders(old / "mine.cfg")[0] == old
    monkeypatch.setenv("MICROMANAGER_PATH", str(chosen))
    monkeypatch.setattr(configuration, "find_micromanager", lambda **_: [])
    assert configuration.adapter_folders(old / "mine.cfg") == [chosen, old]


def test_the_core_gets_no_path_with_the_users_name_in_it(monkeypatch, tmp_path):
    (own := tmp_path / "Jürgen 山田").mkdir()
    (own / "scope.cfg").write_text(MINIMAL, encoding="utf-8")
    load = pymmcore.CMMCore.loadSystemConfiguration

    def load_as_on_windows(core, path):
        assert path.isascii()
        load(core, path)

    monkeypatch.setattr("tempfile.tempdir", str(own))
    windows_core = SimpleNamespace(loadSystemConfiguration=load_as_on_windows)
    monkeypatch.setattr(configuration, "pymmcore", SimpleNamespace(CMMCore=windows_core))
    with Microscope(own / "scope.cfg") as microscope:
        assert microscope.core.getCameraDevice() == "Cam"


@pytest.mark.thorough
def test_exiting_straight_after_loading_does_not_abort():
    code = "from acqlive_devices.microscope import Microscope; m = Microscope('demo')"
    runs = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(3)]
    assert [run.wait() for run in runs] == [0, 0, 0]
