"""Known waveforms: from a window's snapshots to each pilot's channel vector.

Each pilot's start and carrier offset are found first. Least squares on the pilots then gives their
channel vectors, and what it leaves gives the interference. Each vector is a one-source problem for
the usual fit.
"""
