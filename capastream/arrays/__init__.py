"""Apertures, discrete arrays, directions and the files that describe them."""
