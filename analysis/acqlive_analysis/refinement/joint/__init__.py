"""The joint fit: every sphere, the PSF, the background, the illumination and the noise, fitted together.

    fit.py          the schedule. Start there
    warm_start.py   a start from an earlier stack of the series
    result.py       what the fit returns
    model/          what is fitted, and its image
    steps/          each improves one part of it
    errors/         the covariance
    kernels/        what is compiled

**The model.** After the `corrections` have been taken out of the stack, the grey level of a voxel is

    grey = level + noise,    level = background + illumination x Σ b T

Each sphere has a centre, a radius and a brightness b. Its image T is the ball of that radius, convolved with the PSF.
The noise's variance is linear in the level, and n voxels share one independent value of it. So

    r = (grey - level) / illumination    is the residual,
    W = illumination² / (n x variance)   is the weight,
    χ² = Σ W r².

With J the slopes of b T by a sphere's five parameters, and P the precision of its population's prior, its step solves

    (JᵀWJ + P) step = JᵀWr + P (mean - sphere).

**The score** of a model with N spheres in V voxels is twice the negative log likelihood of a voxel, and a charge:

    S = log(mean of (grey - level)²) + Λ N / V

It needs no weights, so it compares any two models of the same voxels. An iteration stays, with the step of the PSF or
the corrections that it began with, unless it clearly raises S. Dropping one sphere raises χ² by its evidence

    E = b (b TᵀWT + 2 TᵀWr),

and S by (E - Λ) / V. So a sphere stays if E > Λ, and if a hard sphere could be there at all.

**The covariance** of a sphere has A = JᵀWJ + P for itself, N likewise for its neighbours, and their coupling C:

    covariance = m √F (A - C N⁻¹ Cᵀ)⁻¹ √F + D

F is measured by resampling the residual: it is the variance of JᵀWr at test spheres that are not in the model, over
what white noise would give. m is 1 unless this sphere fits worse than the others, or the stack was smoothed. D is
diagonal: the variance from the illumination's slope, from the planes' shifts, and from the sphere's own motion.
"""
