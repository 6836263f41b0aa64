"""Which stations a locator has to leave out, and why."""

import logging

from capastream.blocks.fixes import EXPLANATIONS, LeftOut, Reason
from capastream.printable import printable_arguments

log = logging.getLogger(__name__)
log.addFilter(printable_arguments)

MOST_STATIONS = 256


class StationRoll:
    def __init__(self) -> None:
        self.unheard: list[str] = []
        """The inputs that have sent no data."""
        self.faults: dict[str, str] = {}
        """What has cost each station an update, for a run that gets no bearing at all."""
        self._reasons: dict[str, Reason] = {}

    @property
    def left_out(self) -> list[LeftOut]:
        reasons: dict[str, Reason] = dict.fromkeys(self.unheard, "no_data")
        return [
            LeftOut(name=name, reason=reason)
            for name, reason in sorted((reasons | self._reasons).items())
        ]

    def mark(self, name: str, reason: Reason | None) -> None:
        """Note why its latest update is of no use, or with None that it is."""
        if reason is None:
            self._reasons.pop(name, None)
        elif name in self._reasons or len(self._reasons) < MOST_STATIONS:
            self._reasons[name] = reason

    def warn_of_surplus(self) -> None:
        self._warn("a station", f"is one more than the {MOST_STATIONS} that are allowed")

    def warn(self, name: str, reason: Reason) -> None:
        self._warn(name, EXPLANATIONS[reason])

    def _warn(self, name: str, fault: str) -> None:
        if self.faults.get(name) != fault and len(self.faults) < MOST_STATIONS:
            self.faults[name] = fault
            log.warning("%s %s", name, fault)
