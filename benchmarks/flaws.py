"""One simulated glass through each flaw of a microscope: what is measured, and whether the ellipsoids hold.

    python benchmarks/flaws.py [--seeds 1] [SCENE ...]

Prints a Markdown table of the means over seeds. scenes.py has the size of each flaw.
"""

import argparse

import numpy as np
import pandas as pd

from accuracy import show
from acqlive_analysis import LocateSettings, locate
from scenes import FLAWED_SCENES, SCENES, render_scene, score_scene

SHAPE = (50, 160, 160)
ALL_SCENES = {"glass": SCENES["glass"]} | FLAWED_SCENES
CELLS = {
    "RMS error, nm": "{rms_xy:.1f} / {rms_z:.1f}",
    "Inside 68.3 %": "{inside_68:.0%}",
    "Radius error, nm": "{radius_bias:.1f}",
    "Axial factor": "{factor:.3f}",
    "Drift, nm": "{drift:.0f}",
    "Shake along x, nm": "{shake:.0f}",
    "Line shift, px": "{line_shift:.2f}",
    "Motion, nm": "{motion:.0f}",
}


def measure(name, seed):
    rendered = render_scene(ALL_SCENES[name], SHAPE, seed)
    located = locate(rendered.stack, rendered.voxel, LocateSettings(rendered.diameter))
    told = located.quality.instrument
    return score_scene(located.table, rendered) | {
        "scene": name,
        "factor": told.axial_factor,
        "drift": 1e3 * np.hypot(*told.drift_um),
        "shake": 1e3 * told.shake_um[2],
        "line_shift": round(told.line_shift_px, 2) + 0,
        "motion": 1e3 * told.motion_um,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(ALL_SCENES))
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    rows = pd.DataFrame(measure(name, seed) for name in arguments.scenes for seed in range(arguments.seeds))
    means = rows.groupby("scene", sort=False).mean()
    cells = [[name, *(form.format(**row) for form in CELLS.values())] for name, row in means.iterrows()]
    show("The joint fit on a flawed microscope", ["Scene", *CELLS], cells)
    print(f"\nThe least recall is {means['recall'].min():.2%}, and the most false spheres {means['false'].max():.2%}.")


if __name__ == "__main__":
    main()
