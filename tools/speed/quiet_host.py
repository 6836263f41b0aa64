"""Repeats a timing that a virtual machine's host disturbed by running its other guests."""

import logging
from functools import wraps

import psutil

MOST_STOLEN = 0.02
tries = 6
"""The benchmark's `--tries` sets it."""


def undisturbed(measure):
    @wraps(measure)
    def repeated(*arguments, **options):
        for _ in range(tries):
            before, result = psutil.cpu_times(), measure(*arguments, **options)
            after = psutil.cpu_times()
            stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
            if stolen <= MOST_STOLEN * (sum(after) - sum(before)):
                return result
        logging.warning("the host took over %g %% of the time in every try", 100 * MOST_STOLEN)
        return result

    return repeated
