"""Where the sample has gone since an earlier stack, from the voxels alone. It is far quicker than a fit."""
