"""Tracks against the simulator's true paths: how many links are right, and how near the MSD is to the truth.

python benchmarks/tracks.py            # images are rendered, fitted and linked
python benchmarks/tracks.py --tables   # true positions with noise are linked, at ever longer steps
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from scipy.spatial import cKDTree

import acqlive
from acqlive import LocateSettings, Simulation
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_result import StackResult, Unsaved
from acqlive.files.table_file import table_to_csv
from acqlive_analysis.table import flagged, particle_table, positions
from acqlive_devices.sim import SimulatedConfocal
from acqlive_devices.sim.packing import separate

SHALLOW_UM = 3.0
STEP_UM = 0.2
NOISE_UM = np.array([0.004, 0.002, 0.002])


@dataclass(frozen=True)
class Series:
    """A session, and the truth behind it."""

    folder: Path
    seen: np.ndarray
    """(stack, sphere, 3): where each sphere was, in the stack's coordinates."""
    paths: np.ndarray
    """The same without the drift."""


def imaged(simulation, folder, stacks=5, planes=50, wait_s=0.0):
    """A sphere's true place is where it was while the scan passed its centre. Between stacks it has `wait_s` more."""
    confocal = SimulatedConfocal(simulation)
    frame_s = confocal.exposure_ms / 1000
    images, seen, paths, times = [], [], [], []
    for _ in range(stacks):
        frames, places = [], []
        for position in SHALLOW_UM + STEP_UM * np.arange(planes)[::-1]:
            places.append(confocal.sample.centres - [SHALLOW_UM, 0, 0])
            times.append(confocal.unsteadiness.seconds)
            frames.append(confocal.stack([position])[0])
        places = np.array(places[::-1])
        own_plane = np.rint(places[planes // 2, :, 0] / STEP_UM).clip(0, planes - 1).astype(int)
        paths.append(places[own_plane, np.arange(len(own_plane))])
        seen.append(paths[-1] + confocal.unsteadiness.drift_at(times[-1] - frame_s * planes / 2))
        images.append(frames[::-1])
        for _ in range(10 * bool(wait_s)):
            confocal.sample.diffuse(wait_s / 10)
            confocal.unsteadiness.advance(wait_s / 10)
    sizes = {"PhysicalSizeZ": STEP_UM, "PhysicalSizeY": simulation.pitch_um, "PhysicalSizeX": simulation.pitch_um}
    plane_times = {"DeltaT": np.reshape(times, (stacks, -1))[:, ::-1].ravel().tolist()}
    metadata = {"axes": "TZYX", "SignificantBits": 12, "Plane": plane_times, **sizes}
    tifffile.imwrite(folder / "series.ome.tif", np.array(images), metadata=metadata)
    with warnings.catch_warnings(action="ignore"):
        acqlive.locate(folder / "series.ome.tif", simulation.diameter_um, out=folder / "session")
    return Series(folder / "session", np.array(seen), np.array(paths))


def tabled(simulation, folder, step_um, stacks=6, drift_um=(0.05, 0.3, -0.4), noise_um=NOISE_UM, steps=None):
    """Tables of the true centres with noise, 10 s apart. `steps(rng, shape)` moves the spheres without collisions."""
    sample = SimulatedConfocal(simulation).sample
    rng = np.random.default_rng(simulation.seed)
    field = np.multiply(simulation.pixels, simulation.pitch_um)
    box = np.array([simulation.depth_um, *(field + 7)])
    size = np.array([simulation.depth_um - 2 * SHALLOW_UM, *field])
    corner = np.array([SHALLOW_UM, 3.5, 3.5])
    centres = sample.centres + np.array([0, 3.5, 3.5])
    seen, paths, tables = [], [], []
    travelled = np.zeros_like(centres)
    for index in range(stacks):
        now = centres + index * np.array(drift_um)
        now[:, 1:] %= box[1:]
        seen.append(now - corner)
        paths.append(travelled.copy())
        tables.append(table_of(seen[-1], sample.radii, size, noise_um, rng))
        before = centres
        if steps:
            centres = centres + steps(rng, centres.shape)
        for _ in range(5 * bool(step_um)):
            centres = separate(centres + rng.normal(0, step_um / np.sqrt(5), centres.shape), sample.radii, box)
        travelled += (centres - before + box / 2) % box - box / 2
    return Series(session_of(tables, 10.0 * np.arange(stacks), simulation, folder), np.array(seen), np.array(paths))


def session_of(tables, times_s, simulation, folder):
    session = SessionFolder(folder / "session")
    session.create(0, LocateSettings(simulation.diameters_um), plan={})
    for index, (table, time_s) in enumerate(zip(tables, map(float, times_s), strict=True)):
        result = StackResult(index, session.stack_path(index), particles=len(table), time_s=time_s, time_point=index)
        session.store(Unsaved(result, table_to_csv(table.assign(frame=index, t=table["t"].fillna(0) + time_s))))
    session.close()
    return session.path


def table_of(centres, radii, size, noise_um, rng):
    """As in a fit, spheres are found to a little beyond the faces, and less well there."""
    inside = np.minimum(centres, size - centres).min(axis=1)
    found = inside > -0.1 * radii
    edge = (inside < radii)[found]
    errors = np.where(edge, 5.0, 1.0)[:, None] * noise_um
    radius_errors = errors[:, 1]
    columns = {"radius": rng.normal(radii[found], radius_errors), "radius_error": radius_errors}
    covariances = errors[:, :, None] ** 2 * np.eye(3)
    return particle_table(rng.normal(centres[found], errors), columns, {"edge": edge}, covariances)


def score(series, tracks, of_whole_spheres=False):
    """The share of all links that are right, that of the true ones that were made, and the MSD over the truth's."""
    table = tracks.table
    frames = {}
    for index, rows in table.groupby("frame"):
        true = cKDTree(series.seen[index]).query(positions(rows))[1]
        frames[index] = pd.DataFrame({"particle": rows["particle"], "true": true, "whole": ~flagged(rows, "edge")})
    right, made = [], []
    for before, after in zip(tracks.stacks, tracks.stacks[1:], strict=False):
        links = frames[before].merge(frames[after], on="particle")
        right += list((links["true_x"] == links["true_y"])[links["whole_x"] | (not of_whole_spheres)])
        pairs = frames[before].merge(frames[after], on="true").query("whole_x and whole_y")
        made += list(pairs["particle_x"] == pairs["particle_y"])
    truth = []
    for lag in tracks.lag_stacks:
        squares = []
        for start in (index for index in frames if index + lag in frames):
            spheres = frames[start].query("whole")["true"]
            steps = (series.paths[start + lag] - series.paths[start])[spheres]
            squares += list(np.sum((steps - steps.mean(axis=0)) ** 2, axis=1))
        truth.append(np.mean(squares))
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "links": len(right),
            "right": np.mean(right),
            "made": np.mean(made),
            "msd": np.divide(tracks.msd_um2, truth),
        }


def _show(name, series):
    tracks = acqlive.track(series.folder, warn=lambda _: None)
    kinds = " ".join(finding.kind for finding in tracks.findings)
    if not tracks.msd_um2:
        print(f"{name:34} not linked; {tracks.suggested_interval_s} s suggested  {kinds}", flush=True)
        return
    found = score(series, tracks)
    text = f"{found['links']:6} links, {100 * found['right']:.2f} % right, {100 * found['made']:.2f} % made"
    if scatter := tracks.scatter:
        text += f"; scatter {scatter.ratio:.2f} of the ellipsoids, {100 * scatter.inside_68:.0f} % inside"
    else:
        text += f"; step {np.sqrt(tracks.msd_um2[0] / 3):.3f} µm; MSD over truth {found['msd'].round(3)}"
    print(f"{name:34} {text}  {kinds}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    common = {"pixels": (192, 192), "depth_um": 16, "seed": arguments.seed}
    if arguments.tables:
        samples = {
            "fluid": Simulation(volume_fraction=0.4, **common),
            "crystal": Simulation("crystal", **common),
            "dilute": Simulation("dilute", volume_fraction=0.05, **common | {"pixels": (400, 400)}),
            "fluid of one size": Simulation(volume_fraction=0.4, polydispersity=0, **common),
            "dilute of one size": Simulation(
                "dilute", volume_fraction=0.05, polydispersity=0, **common | {"pixels": (400, 400)}
            ),
        }
        for name, simulation in samples.items():
            for step_um in (0.05, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.5):
                with tempfile.TemporaryDirectory() as folder:
                    _show(f"{name}, free step {step_um} µm", tabled(simulation, Path(folder), step_um))
        return
    common["drift_um_s"] = (0.05, -0.08)
    samples = {
        "glass, frozen": Simulation(**common),
        "crystal, frozen": Simulation("crystal", **common),
        "glass": Simulation(diffusion_um2_s=0.001, **common),
        "fluid": Simulation(volume_fraction=0.4, diffusion_um2_s=0.002, **common),
        "dilute": Simulation("dilute", volume_fraction=0.1, diffusion_um2_s=0.005, **common),
    }
    for name, simulation in samples.items():
        with tempfile.TemporaryDirectory() as folder:
            _show(name, imaged(simulation, Path(folder), wait_s=7.0))


if __name__ == "__main__":
    main()
