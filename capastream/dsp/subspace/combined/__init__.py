"""Eigen-recovery behind a combiner, where each pattern's snapshots are decomposed as a bin is."""
