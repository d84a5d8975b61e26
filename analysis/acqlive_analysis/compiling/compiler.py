"""A process that compiles kernels into the cache: `python -m acqlive_analysis.compiling.compiler FOLDER NAME...`.

Several run side by side. Each takes the next kernel for which no other has made a file in the folder.
"""

import gc
import os
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import psutil

from acqlive_analysis.kernels.declaring import KERNELS, signature

NICENESS = 10  # the microscope comes first


def main(folder: Path, names: list[str]) -> None:
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", NICENESS))
    gc.disable()  # it would take a tenth of the time, and the process is short-lived
    for number, name in enumerate(names):
        try:
            (folder / str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        import_module(name.partition(":")[0])
        KERNELS[name].compile(signature(KERNELS[name]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
    os._exit(0)  # there is nothing to tidy up
