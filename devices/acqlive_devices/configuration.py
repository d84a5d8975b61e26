"""Load a Micro-Manager configuration, with device adapters from the right install."""

import codecs
import locale
import os
import re
from pathlib import Path

import pymmcore
from pymmcore_plus import CMMCorePlus, find_micromanager
from pymmcore_plus.experimental.unicore import UniMMCore

from acqlive_devices.errors import MicroscopeError
from acqlive_devices.narrow_paths import drop_unopenable_log, narrow, scratch_folder
from acqlive_devices.signals import plain_signals
from acqlive_devices.system_presets import GROUP, STARTUP, release

INSTALL_ADVICE = (
    "Install a Micro-Manager whose device interface is version {version} (`mmcore install` downloads one). Then set "
    "the environment variable MICROMANAGER_PATH to its folder. acqlive searches that folder first."
)
_STARTUP_SETTING = re.compile(rf"(?:#py\s+)?ConfigGroup,{GROUP},{STARTUP},([^,]+),([^,]+),?([^,]*)")


def interface_version() -> str:
    """The device interface that adapters must have been built for."""
    return pymmcore.__version__.split(".")[3]  # such as 12.5.1.75.0


def demo_folder() -> Path | None:
    """Where pip put the test adapters and the demo configuration, on systems that have them."""
    try:
        import mm_test_adapters
    except ImportError:
        return None
    return Path(mm_test_adapters.device_adapter_path()).resolve()


def adapter_folders(config: Path) -> list[Path]:
    """The folders to search for device adapters, best first.

    pymmcore-plus would prefer the pip test adapters to an install in Program Files, and so hide it.
    """
    installs = [Path(folder) for folder in find_micromanager(return_first=False)]
    if any(config.parent.glob("*mmgr_dal_*")):
        installs.insert(0, config.parent)
    if (chosen := os.environ.get("MICROMANAGER_PATH")) and config.parent != demo_folder():
        installs.insert(0, Path(chosen).expanduser().resolve())
    return sorted(dict.fromkeys(installs), key=lambda folder: folder == demo_folder() != config.parent)


def load_demo() -> CMMCorePlus:
    """Micro-Manager's own demo configuration."""
    for folder in [demo_folder(), *map(Path, find_micromanager(return_first=False))]:
        if folder and (config := folder / "MMConfig_demo.cfg").exists():
            return load_file(config)
    raise MicroscopeError(
        "Micro-Manager's demo configuration is not installed. Run `pip install mm-test-adapters` "
        "(not available for Linux on ARM), or load the configuration `sim`."
    )


def load_file(config: Path) -> CMMCorePlus:
    """Any `.cfg`, also one with Python devices on `#py` lines. Its Startup preset is defined, but not yet applied.

    If that preset failed halfway while loading, the core would unload the devices with the laser on.
    """
    config = config.expanduser().resolve()
    lines = _read_lines(config)
    has_python_devices = any(line.startswith("#py ") for line in lines)  # the plain core skips them silently
    startup = [found.groups() for line in lines if (found := _STARTUP_SETTING.fullmatch(line))]
    lines = ["#" if _is_comment(line) or _STARTUP_SETTING.fullmatch(line) else line for line in lines]
    drop_unopenable_log()
    with plain_signals():
        core = (UniMMCore if has_python_devices else CMMCorePlus)()
    folders = adapter_folders(config)
    core.setDeviceAdapterSearchPaths([str(narrow(folder)) for folder in folders])
    try:
        # The core reads neither a byte-order mark nor UTF-16, both of which Notepad writes.
        with scratch_folder() as scratch:
            plain = Path(scratch) / "plain.cfg"
            plain.write_text("\n".join(lines) + "\n", encoding="locale" if has_python_devices else "utf-8")
            if has_python_devices:
                core.loadSystemConfiguration(plain)
            else:  # pymmcore-plus would turn a short name back into the long one
                pymmcore.CMMCore.loadSystemConfiguration(core, str(plain))
        for setting in startup:
            core.defineConfig(GROUP, STARTUP, *setting)
    except Exception as error:
        release(core)
        raise MicroscopeError(f"Cannot load {config}: {_explain(error, folders)}") from error
    return core


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not line.startswith("#py ")


def _read_lines(config: Path) -> list[str]:
    try:
        raw = config.read_bytes()
    except OSError as error:
        raise MicroscopeError(
            f"Cannot read the configuration {config}: {error.strerror}. "
            "Give `sim`, `demo`, or the path of a Micro-Manager .cfg file."
        ) from error
    marked = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    for encoding in (marked, locale.getencoding(), "cp1252"):
        try:
            return [line.strip() for line in raw.decode(encoding).splitlines()]
        except UnicodeDecodeError:
            continue
    raise MicroscopeError(f"{config} is not a text file. Give the path of a Micro-Manager .cfg file.")


def _explain(error: Exception, folders: list[Path]) -> str:
    cause = " ".join(str(error).split())
    if "interface version" in cause or "device adapter" in cause.lower():
        searched = ", ".join(map(str, folders)) or "no folder"
        return (
            f"{cause} acqlive looked for adapters in {searched}. {INSTALL_ADVICE.format(version=interface_version())}"
        )
    return (
        f"{cause} Correct that line of the configuration file, or check that the device is switched on and not in use "
        "by another program."
    )
