"""Benchmarks and trials of a monitoring station."""
