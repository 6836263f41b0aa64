"""Measurements that are too slow for the tests. Run each from the root with `python -m`."""
