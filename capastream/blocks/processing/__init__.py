"""The blocks of the signal path, each a thin wrapper round one stage of `dsp`."""
