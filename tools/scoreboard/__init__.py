"""Random scenes with the faults of real signals, scored beside plain MUSIC and Bartlett."""
