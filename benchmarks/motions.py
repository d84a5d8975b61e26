"""Experiments with known paths: is the MSD that of the spheres' own motion, and do its errors hold?

python benchmarks/motions.py [--seeds 20] [NAME ...]

The samples are the simulator's. Their tables are the true centres with noise, so nothing is rendered or fitted.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import acqlive
from acqlive import Simulation
from acqlive_devices.sim.packing import arrange
from tracks import NOISE_UM, session_of, table_of

EVEN = tuple(range(0, 80, 10))
GROWING = (0, 1, 3, 7, 15, 31)
MARGIN_UM = 5  # of sample around the stack, at the sides and above


@dataclass(frozen=True)
class Experiment:
    """Lengths are µm, and vectors (z, y, x). The glass is at z = 0, which is the stack's first plane.

    The spheres pass through each other, so their own motion has its textbook statistics.
    """

    sample: Simulation
    diffusion: float | Callable = 0.0005
    """In µm²/s; or a function of the centres and a random generator, which gives it for each sphere and axis."""
    flow: Callable = np.zeros_like
    """From the centres to their velocities, in µm/s."""
    drift_um_s: tuple = (0.0, 0.0, 0.0)
    times_s: tuple = EVEN
    cage_um: tuple = (0.0, 0.0, 0.0)
    """Along these axes a sphere does not diffuse. It is found anew about its site, with this standard deviation."""
    placed: Callable | None = None
    """From the centres and the box to other centres. NaN leaves a sphere out."""
    wavelength_um: float = 0.0
    """If given, half of each step's square is a random wave, which neighbours share."""
    slowing_s: float = np.inf
    """The sample ages: diffusion falls as 1 / (1 + t / that)."""
    size_um: tuple = (13.0, 36.0, 36.0)


@dataclass(frozen=True)
class Truth:
    folder: Path
    times_s: np.ndarray
    own: np.ndarray
    """(stack, sphere, 3): the sum of its own steps."""
    whole: np.ndarray
    """(stack, sphere)."""
    tables: list

    def displacements(self, lag_s):
        """Of the spheres that are whole at the start, over all pairs of stacks that are so far apart."""
        pairs = np.argwhere(np.abs((self.times_s - self.times_s[:, None]) / lag_s - 1) < 0.05)
        return np.concatenate([(self.own[end] - self.own[start])[self.whole[start]] for start, end in pairs])

    def msd(self, lags_s):
        return np.array([np.mean(np.sum(self.displacements(lag_s) ** 2, axis=1)) for lag_s in lags_s])


def run(experiment, folder, seed=1):
    rng = np.random.default_rng(seed)
    size = np.array(experiment.size_um)
    corner = np.array([0, MARGIN_UM, MARGIN_UM])
    box = size + corner + MARGIN_UM
    centres, radii, _ = arrange(experiment.sample, box, rng)
    if experiment.placed:
        centres = experiment.placed(centres, box)
        centres, radii = (each[np.isfinite(centres).all(axis=1)] for each in (centres, radii))
    centres = centres - corner
    diffusion = experiment.diffusion(centres, rng) if callable(experiment.diffusion) else experiment.diffusion
    diffusion = np.where(experiment.cage_um, 0, np.broadcast_to(diffusion, centres.shape))
    times_s = np.array(experiment.times_s, float)
    travelled = np.zeros_like(centres)
    own, whole, tables = [], [], []
    for time_s, wait_s in zip(times_s, np.diff(times_s, prepend=times_s[0]), strict=True):
        steps = np.sqrt(2 * diffusion * wait_s / (1 + time_s / experiment.slowing_s)) * _kicks(experiment, centres, rng)
        for _ in range(10):
            centres = centres + steps / 10 + experiment.flow(centres) * wait_s / 10
        travelled = travelled + steps
        rattle = rng.normal(0, experiment.cage_um, centres.shape)
        seen = centres + rattle + np.multiply(experiment.drift_um_s, time_s)
        seen[:, 1:] = (seen[:, 1:] + corner[1:]) % box[1:] - corner[1:]
        own.append(travelled + rattle)
        whole.append(np.minimum(seen, size - seen).min(axis=1) >= radii)
        found = rng.random(len(radii)) > 0.002
        tables.append(table_of(seen[found], radii[found], size, NOISE_UM, rng))
    return Truth(
        session_of(tables, times_s, experiment.sample, folder), times_s, np.array(own), np.array(whole), tables
    )


def _kicks(experiment, centres, rng):
    """With the variance 1."""
    kicks = rng.standard_normal(centres.shape)
    if not experiment.wavelength_um:
        return kicks
    directions = rng.standard_normal((3, 40))
    phases = (
        2
        * np.pi
        * (centres @ directions / np.linalg.norm(directions, axis=0) / experiment.wavelength_um + rng.random(40))
    )
    return (kicks + np.cos(phases) @ rng.standard_normal((40, 3)) / np.sqrt(20)) / np.sqrt(2)


def along_x(speeds):
    return np.outer(speeds, [0, 0, 1])


def layer_at(z_um, box, count):
    """Spheres in one plane, a little off a square grid."""
    side = int(np.sqrt(count))
    y, x = (np.indices((side, side)).reshape(2, -1) + np.random.default_rng(0).uniform(0, 0.3, (2, side**2))) / side
    return np.column_stack([np.full(side**2, z_um), y * box[1], x * box[2]])


def over_a_stuck_layer(centres, box):
    layer = layer_at(1.2, box, 200)
    rest = centres[len(layer) :]
    return np.vstack([layer, np.where(rest[:, :1] > 4, rest, np.nan)])


def in_one_layer(centres, box):
    layer = layer_at(3, box, 260)
    return np.vstack([layer, np.nan * centres[len(layer) :]])


def a_quarter_free(centres, rng):
    return 0.004 * (rng.random((len(centres), 1)) < 0.25)


def settling(centres):
    """They come to rest on a sediment, which is 4 µm deep."""
    return np.outer((centres[:, 0] - 4).clip(0, 1), [-0.05, 0, 0])


FLUID = Simulation("dilute", volume_fraction=0.2)
DILUTE = replace(FLUID, volume_fraction=0.06)
STUCK = Experiment(DILUTE, lambda centres, _: 0.0005 * (centres[:, :1] > 2), placed=over_a_stuck_layer)
EXPERIMENTS = {
    "fluid": Experiment(FLUID, drift_um_s=(0.005, 0.03, -0.04)),
    "stuck layer": STUCK,
    "stuck layer, sheared": replace(STUCK, flow=lambda centres: along_x(0.01 * centres[:, 0] * (centres[:, 0] > 2))),
    "monolayer": Experiment(DILUTE, cage_um=(0.08, 0, 0), placed=in_one_layer),
    "gel, a quarter free": Experiment(Simulation("gel", volume_fraction=0.1), a_quarter_free),
    "drifting crystal": Experiment(
        Simulation("crystal", polydispersity=0.01), cage_um=(0.05, 0.05, 0.05), drift_um_s=(0, 0.072, 0.096)
    ),
    "growing intervals": Experiment(FLUID, 0.002, times_s=GROWING),
    "channel": Experiment(FLUID, flow=lambda centres: along_x(0.1 * (1 - (centres[:, 0] / 6.5 - 1) ** 2))),
    "shear": Experiment(
        FLUID, flow=lambda centres: along_x(0.1 * centres[:, 0]), times_s=tuple(range(8)), diffusion=0.005
    ),
    "shear across the field": Experiment(FLUID, flow=lambda centres: along_x(0.004 * (centres[:, 1] - 18))),
    "settling onto a sediment": Experiment(FLUID, lambda centres, _: 0.0005 * (centres[:, :1] > 4), settling),
    "cooperative": Experiment(FLUID, wavelength_um=12),
    "ageing": Experiment(FLUID, 0.002, slowing_s=20),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(EXPERIMENTS))
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    print("| Experiment | MSD over the true one: mean (range) | Scatter over the stated error | Findings |")
    print("|---|---|---|---|")
    for name in arguments.names:
        ratios, firsts, kinds = [], [], Counter()
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                truth = run(EXPERIMENTS[name], Path(folder), 100 + seed)
                tracks = acqlive.track(truth.folder, warn=lambda _: None)
            ratios += list(tracks.msd_um2[:4] / truth.msd(tracks.lag_s[:4]))
            firsts += [(tracks.msd_um2[0], tracks.msd_error_um2[0])] if tracks.msd_um2 else []
            kinds.update(finding.kind for finding in tracks.findings)
        values, errors = np.transpose(firsts)
        figures = (
            f"{np.mean(ratios):.3f} ({min(ratios):.2f}-{max(ratios):.2f}) | {values.std(ddof=1) / errors.mean():.2f}"
        )
        print(
            f"| {name} | {figures} | {', '.join(f'`{kind}` in {count}' for kind, count in kinds.items())} |", flush=True
        )


if __name__ == "__main__":
    main()
