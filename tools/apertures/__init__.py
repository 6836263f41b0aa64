"""Measurements of apertures with few receivers, and of pilots."""
