"""Blocks with no output. Those that people watch are in `monitor`."""
