"""Simulated stacks with their truth, and a score against it. The tests use these too."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from acqlive_analysis import ellipsoids
from acqlive_analysis.table import positions, species_of
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.simulation import SAMPLES


@dataclass(frozen=True)
class Scene:
    sample: dict = field(default_factory=dict)
    laser_percent: float = 20.0
    pinhole_airy: float = 1.0
    bit_depth: int = 12
    shallow_um: float = 3.0
    step_um: float = 0.2


SCENES = {
    "glass": Scene(),
    "glass-poor": Scene({"sample_index": 1.47, "pitch_um": 0.13}, 1.5, 2.5, bit_depth=8, shallow_um=10),
    "crystal": Scene({"arrangement": "crystal"}, 10),
    "gel": Scene({"arrangement": "gel", "diameter_um": 1.6}, 8),
    "dilute": Scene({"arrangement": "dilute", "volume_fraction": 0.04}, 8),
    "core-shell": Scene({"diameter_um": 1.5, "dyed_fraction": 0.5, "pitch_um": 0.1}, 8, step_um=0.15),
    "dark": Scene({"dark": True, "volume_fraction": 0.5}),
    "low-na": Scene({"numerical_aperture": 1.0, "diameter_um": 3.0, "pitch_um": 0.25}, 10, 1.5, step_um=0.35),
}
HARD_SCENES = {
    "binary": Scene(SAMPLES["binary"], 10),
    "ternary": Scene({"diameter_um": 1.3, "other_diameters_um": (2.0, 3.0), "other_dyes": (0.5, 0.8)}, 15),
    "emulsion": Scene(SAMPLES["emulsion"]),
    "shell": Scene(SAMPLES["shell"]),
    "thin-shell": Scene({"hollow_fraction": 0.93, "diameter_um": 2.6, "volume_fraction": 0.4}, 40),
    "shell-emulsion": Scene(SAMPLES["emulsion"] | SAMPLES["shell"], 40),
    "blurred": Scene(SAMPLES["blurred"], 40),
    "speckled": Scene(SAMPLES["speckled"]),
    "cover-slip": Scene(SAMPLES["dark"], shallow_um=-2),
    "square-crystal": Scene({"arrangement": "square-crystal", "polydispersity": 0.02}, shallow_um=-0.6),
}
FLAWS = {
    "wrong-z-step": {"axial_factor": 0.92},
    "drifting": {"drift_um_s": (-0.2, 0.35)},
    "shaking": {"shake_um": (0.02, 0.02, 0.02)},
    "rattling": SAMPLES["rattling"],
    "bidirectional": {"line_shift_px": -0.7},
    "smeared": {"smear": 0.4},
    "striped": {"stripes": 0.08},
    "lopsided": {"lopsided_um": 0.07},
    "soft-corners": {"soft_corners_um": 0.12},
    "point-scanner": SAMPLES["point-scanner"],
    "spinning-disc": SAMPLES["spinning-disc"],
}
FLAWED_SCENES = {name: Scene(flaws) for name, flaws in FLAWS.items()}


@dataclass(frozen=True)
class Rendered:
    stack: np.ndarray
    voxel: tuple
    diameter: float | tuple
    dark: bool
    truth: pd.DataFrame


def render_scene(scene, shape=(50, 128, 128), seed=0):
    """Scan a scene deep to shallow, with the gain set so that it does not saturate."""
    return next(render_series(scene, shape, seed))


def render_series(scene, shape, seed=0, step_um=0.0, drift_um=(0, 0, 0)):
    """Stack after stack. In between, each sphere takes a random step along each axis, and all drift."""
    depths = scene.shallow_um + scene.step_um * np.arange(shape[0])
    simulation = Simulation(
        pixels=shape[1:], depth_um=depths[-1] * scene.sample.get("axial_factor", 1) + 6, seed=seed, **scene.sample
    )
    confocal = SimulatedConfocal(simulation)
    confocal.laser_percent, confocal.pinhole_airy = scene.laser_percent, scene.pinhole_airy
    confocal.bit_depth, confocal.gain_v = scene.bit_depth, 450.0
    trial = confocal.stack(depths[depths > 0][:8])
    brightest = (
        np.quantile(trial, 1 - 2 * simulation.speckle) / (2**scene.bit_depth - 1) - confocal.offset_percent / 100
    )
    confocal.gain_v *= (0.7 / brightest) ** (1 / 6)
    voxel = (scene.step_um, simulation.pitch_um, simulation.pitch_um)
    dyed = tuple(size * simulation.dyed_fraction for size in simulation.diameters_um)
    diameter = dyed if len(dyed) > 1 else dyed[0]
    rng = np.random.default_rng(seed)
    while True:
        stack, truth = scan(confocal, depths)
        stack.flags.writeable = False
        yield Rendered(stack, voxel, diameter, simulation.dark, truth)
        confocal.sample.move(rng.normal(0, step_um, confocal.sample.centres.shape))
        confocal.sample.centres = confocal.sample.displaced(np.array(drift_um, float))


def scan(confocal, depths):
    """The stack, and the truth at mid-scan: each sphere's mean place while planes cut it, with z by the stage."""
    unsteadiness = confocal.unsteadiness
    planes, rattles, times = [], [], []
    for depth in depths[::-1]:
        rattles.insert(0, unsteadiness.rattle)
        times.append(unsteadiness.seconds)
        planes.insert(0, confocal.stack([depth])[0])
    truth = confocal.truth(depths[0], np.mean(times)).assign(cage=unsteadiness.cages_um[:, 0])
    factor = confocal.simulation.axial_factor
    cuts = np.abs(factor * (depths - depths[0])[:, None] - truth["z"].to_numpy()) < truth["radius"].to_numpy()
    truth[["z", "y", "x"]] += np.einsum("ps,psa->sa", cuts / cuts.sum(axis=0).clip(1), rattles)
    return np.array(planes), truth.assign(z=truth["z"] / factor)


@cache
def render(name, shape=(50, 128, 128), seed=0):
    return render_scene((SCENES | HARD_SCENES | FLAWED_SCENES)[name], shape, seed)


def score(table, truth, shape, voxel):
    """Figures over the spheres that lie wholly inside the stack. Lengths are nm.

    A shift of all spheres together, a stretch along z and a shear are reported apart and removed: all spheres share
    them, and the ellipsoids do not claim to hold them.
    """
    true, found, size = positions(truth), positions(table), (np.array(shape) - 1) * voxel
    radii = truth["radius"].to_numpy()

    def depth_inside(points):
        return np.minimum(points, size - points).min(axis=1)

    distance, nearest = cKDTree(found).query(true)
    matched, whole = distance < radii.mean() / 2, depth_inside(true) > radii
    hits = table.iloc[nearest[matched & whole]]
    errors = positions(hits) - true[matched & whole]
    depth = true[matched & whole, 0] - size[0] / 2
    stretch, *shear = slopes = np.polyfit(depth, errors, 1)[0]
    errors -= np.outer(depth, slopes)
    offset = np.median(errors, axis=0)
    errors -= offset
    unmatched = ~np.isin(np.arange(len(found)), nearest[matched])
    radius_errors = 1e3 * (hits["radius"].to_numpy() - radii[matched & whole])
    inside = [ellipsoids(hits, level).contain(errors).mean() for level in (0.6827, 0.95)]
    has_errors = hits["cov_xx"].notna().all()
    return {
        "spheres": int(whole.sum()),
        "recall": matched[whole].mean(),
        "false": unmatched[depth_inside(found) > radii.mean()].mean(),
        "edge_recall": matched[(depth_inside(true) > 0) & ~whole].mean(),
        "rms_xy": 1e3 * np.sqrt(np.mean(errors[:, 1:] ** 2)),
        "rms_z": 1e3 * np.sqrt(np.mean(errors[:, 0] ** 2)),
        "offset_xy": 1e3 * np.abs(offset[1:]).max(),
        "offset_z": 1e3 * offset[0],
        "stretch_z": stretch,
        "shear": np.hypot(*shear),
        "wrong_species": np.mean(species_of(hits) != species_of(truth)[matched & whole]),
        "radius_bias": radius_errors.mean(),
        "radius_scatter": radius_errors.std(),
        "inside_68": inside[0] if has_errors else np.nan,
        "inside_95": inside[1] if has_errors else np.nan,
    }


def score_scene(table, rendered):
    return score(table, rendered.truth, rendered.stack.shape, rendered.voxel)
