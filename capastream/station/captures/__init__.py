"""Triggered recordings of the input."""
