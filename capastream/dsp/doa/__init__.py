"""Directions of arrival: finds the sources that explain a subspace.

Input: a `Subspace`.
Output: a `Detection` for each source, with its error bars, and a spectrum.
Method: the peaks of MUSIC start a weighted subspace fit of all sources together, which is maximum
likelihood for long windows. Sources, motion and curvature are added and dropped by the one test in
`source_test`. MUSIC, Bartlett and Capon alone each have a file, and `capa_music` is the paper's
method written plainly.
References: Schmidt, "Multiple emitter location and signal parameter estimation" (1986); Viberg and
Ottersten, "Sensor array processing based on subspace fitting" (1991).
"""
