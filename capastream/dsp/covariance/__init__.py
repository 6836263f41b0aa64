"""Covariance: cuts the stream into windows, and keeps each in the cheapest form to decompose.

Input: snapshots in chunks of any size, with gaps.
Output: a `Window` each hop, as an N × N covariance, the paper's T × T kernel or the bare snapshots.
Method: glitches are blanked, and sums are kept by sub-window and never subtracted from, so nothing
drifts and a bad sample leaves no trace.
Reference: Si, Wang, Guo, Zhang and Liu, "DOA Estimation via Continuous Aperture Arrays: MUSIC and
CRLB", for the kernel.
"""
