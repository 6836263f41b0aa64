"""Notices when a live input has stopped."""

import logging
import time

from capastream.runtime.wire import STALLED, Notice

log = logging.getLogger(__name__)

STALL_SECONDS = 5.0


class SilenceWatch:
    def __init__(self, name: str) -> None:
        self._name = name
        self._heard = time.monotonic()
        self._patience = self._due = STALL_SECONDS

    @property
    def stalled(self) -> bool:
        return self._due > self._patience

    def heard(self, lasting: float = 0.0) -> None:
        """Data that covers `lasting` seconds has been passed on; the next may take as long."""
        now = time.monotonic()
        if self.stalled:
            log.warning("data is arriving from %s after %.0f s", self._name, now - self._heard)
        self._heard = now
        self._patience = self._due = max(STALL_SECONDS, 2 * min(lasting, 3600))

    def check(self) -> list[Notice]:
        """A notice for each second of a stall."""
        silent = time.monotonic() - self._heard
        if silent < self._due:
            return []
        if not self.stalled:
            log.warning("no data from %s for %.0f s; still waiting for it", self._name, silent)
        self._due = silent + 1
        return [Notice(STALLED, silent)]
