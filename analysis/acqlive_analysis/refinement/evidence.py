"""What the fit itself says of whether its table can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MOST_UNEXPLAINED = 0.04  # of the image's structure: good real stacks leave about 0.01, and wrong fits 0.1 and more


@dataclass(frozen=True)
class Evidence:
    """How well the spheres account for the image.

    A method that builds no model of its own is judged by a short joint fit to a small part of the stack.

    Attributes
    ----------
    unexplained : float or None
        The share of the image's structure that is still in the residual. None if nothing could be fitted.
    correlated_voxels : float or None
        How many voxels share one independent value of the noise: 1, unless the stack was filtered.
    agreement : float or None
        For the other methods, the share of the spheres on which they and that short fit agree.
    dropped_as_dim : int
        Spheres that were left out for being too faint beside the others.
    wrong_polarity : bool
        Whether dark spheres explain the image far better than the bright ones asked for, or the reverse.
    fell_back : bool
        Whether the joint fit failed, so that the table is that of SSF refinement.
    carried_on : bool
        Whether the fit started from that of an earlier stack.
    why_afresh : str or None
        Why it did not, although there was one.
    why_searched_anew : str or None
        Why it took only the PSF, the flaws and the illumination from that stack, and not its spheres.
    kept_psf : str or None
        The name of the kept PSF that was given.
    kept_psf_used : bool
        Whether the fit has stayed near it. It does not if the stack contradicts it.
    """

    unexplained: float | None = None
    correlated_voxels: float | None = None
    agreement: float | None = None
    dropped_as_dim: int = 0
    wrong_polarity: bool = False
    fell_back: bool = False
    carried_on: bool = False
    why_afresh: str | None = None
    kept_psf: str | None = None
    kept_psf_used: bool = False
    why_searched_anew: str | None = None

    @property
    def explains(self) -> bool:
        """Whether the spheres leave next to none of the image's structure."""
        return self.unexplained is not None and self.unexplained <= MOST_UNEXPLAINED


def of_all_blocks(blocks: Sequence[Evidence]) -> Evidence:
    """A stack is as good as its worst block. One without spheres says nothing."""

    def worst(name: str, sign: int) -> float | None:
        values = [value for block in blocks if (value := getattr(block, name)) is not None]
        return float(sign * np.max(np.multiply(sign, values))) if values else None

    return Evidence(
        unexplained=worst("unexplained", 1),
        correlated_voxels=worst("correlated_voxels", 1),
        agreement=worst("agreement", -1),
        dropped_as_dim=sum(block.dropped_as_dim for block in blocks),
        wrong_polarity=any(block.wrong_polarity for block in blocks),
        fell_back=any(block.fell_back for block in blocks),
        carried_on=any(block.carried_on for block in blocks),
        why_afresh=next((block.why_afresh for block in blocks if block.why_afresh), None),
        why_searched_anew=next((block.why_searched_anew for block in blocks if block.why_searched_anew), None),
        kept_psf=next((block.kept_psf for block in blocks if block.kept_psf), None),
        kept_psf_used=any(block.kept_psf_used for block in blocks),
    )
