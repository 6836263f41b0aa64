"""Thin streaming wrappers round `dsp` and `io`, one block a file."""
