"""Wideband sources and busy bands: accuracy, other packages and speed."""
