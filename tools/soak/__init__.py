"""A long run with faults."""
