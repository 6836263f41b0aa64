"""Subspace: splits each frequency bin of a window into signal and noise.

Input: a `Window`, which is one bin, or a `BinWindow` from the channelizer.
Output: a `Subspace`, with each bin's whitened eigenvectors above the noise and their eigenvalues.
Method: a direct eigendecomposition of a small matrix, or for a large one, steered beams or block
Lanczos steps from the last window's basis. A beamspace prescreen adds candidates from under the
eigenvalue threshold.
Reference: Golub and Van Loan, "Matrix Computations" (2013).
"""
