"""Simulation: the samples that a scene would give.

Input: a `Scene` of sources, noise and a front end's faults.
Output: (snapshots, nodes), the same for a start vector however it is read.
Method: each source's waveform times the array's steering model, plus noise from its noise model.
Reference: the signal model of Si, Wang, Guo, Zhang and Liu, "DOA Estimation via Continuous Aperture
Arrays: MUSIC and CRLB".
"""
