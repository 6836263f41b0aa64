"""Delivers one target's stored alerts, on a thread of its own, so that no other waits for it."""

import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from capastream.errors import InputError
from capastream.station.alerts.targets import Target
from capastream.station.database import schema
from capastream.station.database.rows import AlertRow, DeliveryRow, DeliveryState
from capastream.station.database.store import Store

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1.0, 60.0
_GIVE_UP_SECONDS = 7 * 86400.0
_AWAITED_ATTEMPTS = 4
_STORING_SECONDS = 0.02
_BATCH = 100


class _Due(NamedTuple):
    alert: int
    since: float
    rule: str
    text: str


def delivery(alert: int, target: str, state: DeliveryState = "pending") -> DeliveryRow:
    return DeliveryRow(alert=alert, target=target, state=state, time=time.time())


def redirections(store: Store, targets: Mapping[str, Sequence[Target]]) -> list[DeliveryRow]:
    """What waits for a URL that its rule no longer has goes to the rule's new ones."""
    states: dict[tuple[int, str], dict[str, str]] = defaultdict(dict)
    with suppress(InputError), schema.reading(store.path) as connection:
        for alert, rule, target, state in connection.execute(
            "SELECT alert, rule, target, state FROM deliveries JOIN alerts ON id = alert"
            " WHERE alert IN (SELECT alert FROM deliveries WHERE state = 'pending')"
        ).fetchall():
            states[alert, rule][target] = state
    rows = []
    for (alert, rule), known in states.items():
        if rule not in targets:  # A run with other rules leaves them for the next.
            continue
        present = {each.fingerprint for each in targets[rule]}
        removed = [target for target in known.keys() - present if known[target] == "pending"]
        added = present - known.keys() if removed else set()
        if removed and not added:
            log.warning("gave up on alert %d for a URL that %r no longer has", alert, rule)
        rows += [delivery(alert, target, "abandoned") for target in removed]
        rows += [delivery(alert, target) for target in added]
    return rows


class Courier:
    """An alert is sent at least once: a kill just after that repeats it, with the same id."""

    def __init__(self, target: Target, store: Store) -> None:
        self.target, self._store = target, store
        self.pending, self.outcomes = 0, Counter[str]()
        self._wake, self._stopped = threading.Event(), threading.Event()
        self._is_idle, self._retries = False, 0
        self._wake.set()
        threading.Thread(target=self._run, name="Courier", daemon=True).start()

    @property
    def is_busy(self) -> bool:
        """Whether it has alerts that are worth waiting for at the end of a run."""
        return self._retries < _AWAITED_ATTEMPTS and (self._wake.is_set() or not self._is_idle)

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()

    def _run(self) -> None:
        while True:
            self._wake.wait(_LONGEST_RETRY_SECONDS)
            self._is_idle = False
            self._wake.clear()
            while not self._stopped.is_set() and (pause := self._deliver_next()) is not None:
                self._stopped.wait(pause)
            if self._stopped.is_set():
                return
            self._is_idle = True

    def _deliver_next(self) -> float | None:
        """The seconds to wait before the next attempt, or None if there is nothing to send."""
        queue, unstored = self._due()
        if not queue:
            self._retries = 0
            return _STORING_SECONDS if unstored else None
        # After a failure another alert goes first, in case the server refuses only that one.
        due = queue[self._retries % len(queue)]
        if (cause := self.target.send(due.rule, due.text)) is None:
            if self._retries:
                log.warning("%s takes alerts again", self.target.name)
            self._retries = 0
            self._mark(due, "sent")
            return 0.0
        self.outcomes["failed"] += 1
        self._retries += 1
        if time.time() - due.since > _GIVE_UP_SECONDS:
            self._mark(due, "abandoned")
            log.warning("gave up on alert %d after a week: %s", due.alert, self.target.name)
        else:
            log.warning("cannot send to %s: %s; it will be tried again", self.target.name, cause)
        return min(_FIRST_RETRY_SECONDS * 2 ** min(self._retries - 1, 30), _LONGEST_RETRY_SECONDS)

    def _due(self) -> tuple[list[_Due], bool]:
        """The oldest that can be sent, and whether more are about to be stored."""
        # In this order, a row that is committed meanwhile is still seen.
        alerts = {row.id: row for row in self._store.waiting(AlertRow)}
        own = [
            row for row in self._store.waiting(DeliveryRow) if row.target == self.target.fingerprint
        ]
        stored, count = self._stored(_BATCH + len(own))
        finished = {row.alert for row in own if row.state != "pending"}
        queue = [due for due in stored if due.alert not in finished]
        known = finished | {due.alert for due in stored}
        unstored = [row for row in own if row.alert not in known]
        self.pending = count - len(stored) + len(queue) + len(unstored)
        if self._store.is_stuck:  # The alert about a full disk cannot wait to be stored.
            queue += [
                _Due(row.alert, row.time, alerts[row.alert].rule, alerts[row.alert].text)
                for row in unstored
                if row.alert in alerts
            ]
        return queue, bool(unstored)

    def _stored(self, most: int) -> tuple[list[_Due], int]:
        rows = []
        # The store reports a file that cannot be used.
        with suppress(InputError), schema.reading(self._store.path) as connection:
            rows = connection.execute(
                "SELECT alert, deliveries.time, rule, text, count(*) OVER ()"
                " FROM deliveries JOIN alerts ON id = alert"
                " WHERE target = ? AND state = 'pending' ORDER BY alert LIMIT ?",
                [self.target.fingerprint, most],
            ).fetchall()
        return [_Due(*row[:4]) for row in rows], rows[0][4] if rows else 0

    def _mark(self, due: _Due, state: DeliveryState) -> None:
        self._store.put([delivery(due.alert, self.target.fingerprint, state)], urgent=True)
        self.outcomes[state] += 1
        self.pending -= 1
