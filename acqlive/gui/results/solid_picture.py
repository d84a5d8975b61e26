"""What the 3D view shows: the box, the spheres or their ellipsoids, their tracks, the region and the cutting plane."""

import numpy as np
from PyQt6.QtGui import QColor
from scipy.special import gammaincinv

from acqlive.control.results_state import Solid
from acqlive.gui.results.look import Look
from acqlive.gui.results.overlay import COLOURS
from acqlive.gui.results.tints import TINTS
from acqlive.gui.widgets import theme
from acqlive_analysis.quality.reconstruction import Canvas, Viewpoint
from acqlive_analysis.quality.structure import in_box
from acqlive_analysis.settings import ONE_SIGMA
from acqlive_analysis.table import flagged

GREY = 130
WITH_TRACKS = 0.15  # of their radii: whole spheres would hide the tracks
_TABLE = COLOURS.getLookupTable(nPts=64)[:, :3]
_BOX, _REGION, _PLANE = (QColor(each).getRgb()[:3] for each in (theme.DIM, theme.MILD, theme.TEXT))


def solid_of(look: Look, ellipsoids: bool, cut: tuple[int, float] | None, size_px: int, viewpoint: Viewpoint) -> Solid:
    """`cut` is the cutting plane's axis, and its place along that in µm."""
    canvas = Canvas(look.box.mean(axis=0), float(np.linalg.norm(look.review.size_um)), size_px, viewpoint, cut)
    for each in (look, *look.others):
        spheres = each.review.spheres
        # Those that a face cuts would hide the rest.
        rows = each.shown & ~flagged(each.review.table, "edge") & in_box(spheres.centres, *look.region.corners)
        centres = spheres.centres[rows]
        colours = _colours(each)[rows]
        if ellipsoids:
            shapes = 2 * gammaincinv(1.5, ONE_SIGMA) * each.magnification**2 * spheres.covariances[rows]
            canvas.ellipsoids(centres, np.nan_to_num(shapes), colours)
        else:
            canvas.spheres(centres, spheres.radii[rows] * (1 if look.trails is None else WITH_TRACKS), colours)
        if each.trails is not None:
            kept = ~canvas.is_cut_away(centres)
            points = (centres[:, None] + each.trails[rows])[kept]
            starts, ends = points[:, :-1].reshape(-1, 3), points[:, 1:].reshape(-1, 3)
            canvas.lines(starts, ends, np.repeat(colours[kept], points.shape[1] - 1, axis=0))
    canvas.edges(look.box, _BOX)
    if look.region:
        canvas.edges(look.region_box, _REGION)
    if cut:
        canvas.edges(np.where(np.arange(3) == cut[0], cut[1], look.box), _PLANE)
    return Solid(canvas.image, viewpoint, canvas.width_um)


def _colours(look: Look) -> np.ndarray:
    review = look.review
    if look.tint:
        return np.tile(TINTS[look.tint], (len(review.table), 1))
    by_depth = review.spheres.centres[:, 0] / review.size_um[0]
    shares = look.shares if look.shares is not None and look.is_coloured else by_depth
    return np.where(np.isnan(shares)[:, None], GREY, _TABLE[(63 * np.nan_to_num(shares).clip(0, 1)).astype(int)])
