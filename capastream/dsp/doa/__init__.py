"""Directions of arrival: fits sources to a signal subspace. Nothing here has a threshold.

Input: a `Subspace`, arranged as `Cells`, and the sources' starting points.
Output: a `Fit`, with their directions, amplitudes, residuals and Fisher information.
Method: weighted subspace fitting, summed over frequency bins and sub-windows. MUSIC, Bartlett and
Capon alone each have a file, and `capa_music` is the paper's method written plainly.
Reference: Viberg and Ottersten, "Sensor array processing based on subspace fitting" (1991).
"""
