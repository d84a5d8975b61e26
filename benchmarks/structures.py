"""How right the structure is, and what it costs.

python benchmarks/structures.py contacts [--seeds N]   # on rendered stacks, against their truth
python benchmarks/structures.py lattices               # on crystals with thermal motion
python benchmarks/structures.py speed                  # beside a stack's analysis, and beside freud
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import acqlive
from acqlive_analysis.structure.measuring import measure
from acqlive_analysis.structure.order import CrystalTest, order_of
from acqlive_analysis.structure.packing import Packing
from acqlive_analysis.table import particle_table, positions
from scenes import Scene, render_scene, render_series

GEL = {"arrangement": "gel", "diameter_um": 1.6}
SAMPLES = {
    "gel": Scene(GEL, 8),
    "gel, dim": Scene(GEL, 1.5),
    "gel, z step 7 % off": Scene(GEL | {"axial_factor": 0.93}, 8),
    "gel, undyed shells": Scene(GEL | {"diameter_um": 1.8, "dyed_fraction": 0.6}, 20),
    "gel, two sizes": Scene(GEL | {"diameter_um": 1.4, "other_diameters_um": (2.1,)}, 10),
    "jammed": Scene({"arrangement": "jammed"}),
    "jammed, dim": Scene({"arrangement": "jammed"}, 4),
    "dilute": Scene({"arrangement": "dilute", "volume_fraction": 0.05}, 10),
    "rattling glass": Scene({"rattle_um": 0.04}, 10),
}
TOUCHING = {"jammed": 0.0005, "other": 0.002}  # diameters: the simulator leaves its bonds so far open


def lattice(name, cells=12, stacking=None):
    """Centres (z, y, x) that are 1 apart. `stacking` has 0, 1 or 2 for each close-packed layer."""
    if name == "bcc":
        grid = np.indices((2 * cells,) * 3).reshape(3, -1).T
        return grid[(grid % 2 == grid[:, :1] % 2).all(axis=1)] / np.sqrt(3)
    if stacking is None:
        stacking = np.arange(cells + 2) % (3 if name == "fcc" else 2)
    layer, row, column = np.indices((len(stacking), cells + 2, cells)).reshape(3, -1)
    shift = np.asarray(stacking)[layer]
    return np.column_stack([layer * np.sqrt(2 / 3), (row + shift / 3) * np.sqrt(3) / 2, column + (row + shift) % 2 / 2])


def table_of(centres, radii=0.5, error=np.nan, seed=0):
    """As a fit would give it, with that error in each radius and along each axis. `mass` has each row's first place."""
    count = len(centres)
    noise = np.nan_to_num(error) * np.random.default_rng(seed).standard_normal((count, 4))
    columns = {"radius": radii + noise[:, 3], "radius_error": np.full(count, error), "mass": np.arange(count)}
    return particle_table(centres + noise[:, :3], columns, {}, np.tile(error**2 * np.eye(3), (count, 1, 1)))


def true_contacts(centres, radii, gap):
    first, second = cKDTree(centres).query_pairs(2 * radii.max() + gap, output_type="ndarray").T
    touch = np.linalg.norm(centres[first] - centres[second], axis=1) < radii[first] + radii[second] + gap
    return np.bincount(np.r_[first[touch], second[touch]], minlength=len(centres))


def contacts_in(name, seed, shape=(70, 160, 160)):
    """The stack's figures; and for each judged sphere, its contacts as counted, in truth, and by the usual cut-off."""
    sample = SAMPLES[name].sample
    rendered = render_scene(SAMPLES[name], shape, seed)
    located = acqlive.analyse(rendered.stack, diameter=rendered.diameter, voxel=rendered.voxel)
    packing = Packing.of(located.table, rendered.diameter, located.quality)
    measured = measure(packing, CrystalTest())
    centres = positions(rendered.truth)
    radii = rendered.truth["radius"].to_numpy() / sample.get("dyed_fraction", 1)
    gap = 2 * radii.mean() * TOUCHING.get(sample.get("arrangement"), TOUCHING["other"])
    true = true_contacts(centres * [sample.get("axial_factor", 1), 1, 1], radii, gap)
    by_cut_off = true_contacts(packing.centres, np.full(len(packing), radii.mean()), 0.2 * radii.mean())
    counts = {"found": measured.spheres["contacts"], "cut-off": by_cut_off}
    counts["true"] = true[cKDTree(centres).query(positions(located.table))[1]]
    return measured.figures, pd.DataFrame(counts).dropna()


def contacts(seeds):
    print("| Sample | Told | Gap error, nm | True mean | Found − true |", end=" ")
    print("Stated error | Within it | Spheres right | By a cut-off |")
    for name in SAMPLES:
        runs = [contacts_in(name, seed) for seed in seeds]
        gap_error = 1e3 * np.mean([figures.gap_error_um for figures, _ in runs])
        row = [name, f"{sum(len(counts) > 0 for _, counts in runs)} of {len(runs)}", f"{gap_error:.1f}"]
        if told := [(figures, counts) for figures, counts in runs if len(counts)]:
            off = np.array([figures.mean_contacts - counts["true"].mean() for figures, counts in told])
            stated = np.array([figures.mean_contacts_error for figures, _ in told])
            all_counts = pd.concat([counts for _, counts in told])
            row += [f"{all_counts['true'].mean():.2f}", f"{off.min():+.2f} to {off.max():+.2f}", f"{stated.mean():.2f}"]
            row += [f"{np.sum(np.abs(off) <= stated)} of {len(told)}"]
            row += [f"{100 * np.mean(all_counts[each] == all_counts['true']):.0f} %" for each in ("found", "cut-off")]
        print(f"| {' | '.join(row)} |", flush=True)


def lattices():
    rng = np.random.default_rng(0)
    stacking = np.cumsum(rng.choice([-1, 1], 40)) % 3
    of_layers = np.where(np.roll(stacking, 1) == np.roll(stacking, -1), "hcp", "fcc")
    print("| Motion | Lattice | Crystalline | Named | Of those, rightly |")
    for motion in (0.04, 0.06, 0.08):
        for name in ("fcc", "hcp", "bcc", "random stacking"):
            centres = lattice(name, 16, stacking if name == "random stacking" else None)
            table = table_of(centres + rng.normal(0, motion, centres.shape))
            spheres = measure(Packing.of(table), CrystalTest()).spheres
            layers = np.rint(centres[table["mass"].astype(int), 0] / np.sqrt(2 / 3)).astype(int)
            right = spheres["lattice"] == (of_layers[layers] if name == "random stacking" else name)
            named = spheres["lattice"].isin(["fcc", "hcp", "bcc"])
            shares = spheres["crystalline"].mean(), named[spheres["lattice"].notna()].mean(), right[named].mean()
            print(f"| {motion} | {name} | {' | '.join(f'{100 * share:.1f} %' for share in shares)} |")


def by_freud(packing):
    """The plain and the averaged q₄, q₆, w₄ and w₆, for the same neighbours."""
    import freud

    others = packing.nearest[1][:, : packing.neighbour_count]
    rows = np.repeat(np.arange(len(packing)), others.shape[1])
    points = packing.centres[:, ::-1] - packing.centres[:, ::-1].mean(axis=0)
    bonds = points[others.ravel()] - points[rows]
    neighbours = freud.locality.NeighborList.from_arrays(len(points), len(points), rows, others.ravel(), bonds)
    system = freud.box.Box.cube(4 * np.abs(points).max()), points
    found = {}
    for suffix, average in (("", False), ("_averaged", True)):
        order = freud.order.Steinhardt([4, 6], average=average, wl=True, wl_normalize=True).compute(system, neighbours)
        names = [f"{name}{suffix}" for name in ("q4", "q6", "w4", "w6")]
        found |= dict(zip(names, np.hstack([order.ql, order.particle_order]).T, strict=True))
    return found


def _timed(work, repeats=3):
    """The least of some times, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def speed():
    print("| Sample | Stack | Spheres | Analysis, s | Structure over that | Bond order alone | That by freud |")
    for name, scene in (("glass", Scene()), ("gel", SAMPLES["gel"])):
        for shape in ((60, 192, 192), (100, 504, 504)):
            rendered = next(render_series(scene, shape))

            def analyse(rendered=rendered):
                located = acqlive.analyse(rendered.stack, diameter=rendered.diameter, voxel=rendered.voxel)
                return located.table, rendered.diameter, located.quality

            analysis_s, found = _timed(analyse)
            all_s, _ = _timed(lambda found=found: measure(Packing.of(*found), CrystalTest()))
            packing = Packing.of(*found)
            order_s, _ = _timed(lambda packing=packing: order_of(packing, CrystalTest()))
            freud_s, _ = _timed(lambda packing=packing: by_freud(packing))
            shares = " | ".join(f"{100 * each / analysis_s:.1f} %" for each in (all_s, order_s, freud_s))
            print(
                f"| {name} | {' x '.join(map(str, shape))} | {len(packing)} | {analysis_s:.1f} | {shares} |", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["contacts", "lattices", "speed"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    {"contacts": lambda: contacts(range(11, 11 + arguments.seeds)), "lattices": lattices, "speed": speed}[
        arguments.what
    ]()
