"""Noise: its covariance, its level under a window's eigenvalues, and the elements that are bad.

Input: each bin's sample covariance, or on a large array that of some of its nodes.
Output: a `NoiseEstimate`, which whitens the window; and the rank and noise level of each bin.
Method: factor analysis by Fisher scoring, with a level for each node and the known coherences of
diffuse fields. Eigenvalues are counted against the Tracy-Widom distribution.
Reference: Ottersten, Stoica and Roy, "Covariance matching estimation techniques for array signal
processing applications" (1998).
"""
