"""Recordings, scene files and other programs' protocols."""
