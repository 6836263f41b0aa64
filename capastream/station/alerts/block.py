import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from capastream.dsp.common.results import Track
from capastream.errors import InputError, check_type
from capastream.runtime.block import Block
from capastream.runtime.ports import Port
from capastream.runtime.switch import POLL_SECONDS
from capastream.station.alerts.courier import Courier, delivery, redirections
from capastream.station.alerts.rules import AlertRule, capture_seconds, check_distinct
from capastream.station.alerts.targets import Target
from capastream.station.alerts.texts import alert_text
from capastream.station.database import schema
from capastream.station.database.rows import AlertRow, Row
from capastream.station.history.block import CLOSING_SECONDS, History
from capastream.station.messages import Alert, Alerts, Fault, Sighting, Sightings

log = logging.getLogger(__name__)

# At the end of an input, and after a signal to stop, a slow server is waited for so long.
_END_SECONDS, _STOP_SECONDS = 15.0, 1.0
# The emitters and faults whose quiet time is remembered.
_MOST_RAISED = 10_000


class Rulebook(NamedTuple):
    """Rules that have been checked, with their targets."""

    rules: tuple[AlertRule, ...]
    targets: dict[str, list[Target]]

    @classmethod
    def of(cls, rules: Sequence[AlertRule]) -> "Rulebook":
        check_distinct(rules)
        targets = {
            rule.name: [Target(url, rule.name, number) for number, url in enumerate(rule.notify)]
            for rule in rules
        }
        return cls(tuple(rules), targets)


class _Match(NamedTuple):
    """A signal or a fault that meets a rule."""

    subject: str
    episode: float
    """The track's id, or the time that this occurrence of the fault began."""
    cause: Sighting | Fault


class Alerter(Block):
    """Raises `Alerts` by its rules, stores them, and then sends them. Connect it after the history.

    Each target has a thread of its own, which tries again until the alert is accepted, also after a
    restart. Sending needs the `alerts` extra. Its optional output is for a `CaptureRecorder`.

    Parameters
    ----------
    rules : list of AlertRule
    history : History
        Where the alerts are stored.

    Examples
    --------
    >>> ring = cs.DiscreteArray(cs.circular(5, 0.25), wavelength=0.7, heading_deg=0)
    >>> scene = cs.Scene(ring, [cs.Emitter(azimuth_deg=-50, elevation_deg=20)], duration=1)
    >>> history, sink = cs.History(None), cs.Collector()
    >>> alerter = cs.Alerter([cs.AlertRule(name="north-east", bearing=(40, 60))], history)
    >>> blocks = cs.FrontEnd(scene), cs.DirectionFinder(), history, alerter, sink
    >>> cs.Flowgraph().connect(*blocks).run()
    >>> [alert.rule for message in sink.messages for alert in message.alerts]
    ['north-east']
    """

    accepts = Sightings
    outputs = {"out": Port(Alerts, optional=True)}
    stateful = True
    execution = "caller"
    stop_timeout = _STOP_SECONDS + CLOSING_SECONDS

    def __init__(self, rules: Sequence[AlertRule], history: History) -> None:
        check_type("history", history, History, "the History that comes before it")
        self._book, self._history, self._store = Rulebook.of(rules), history, history._store
        self._couriers: dict[str, Courier] = {}
        self._changing, self._is_open = threading.Lock(), False
        self._raised: dict[tuple[str, str], AlertRow] = {}
        """The last alert of each rule and subject."""
        self._earlier: dict[int, Track] = {}
        self._met: set[tuple[str, str, float]] = set()
        self._counts: Counter[str] = Counter()
        self._lacks_heading = False

    def replace_rules(self, rules: Sequence[AlertRule]) -> None:
        """Any thread may call this. A rule that keeps its name keeps its quiet times."""
        self._use(Rulebook.of(rules))

    def start(self) -> None:
        self._store.open()
        self._is_open = True
        with suppress(InputError), schema.reading(self._store.path) as connection:
            rows = connection.execute(
                "SELECT * FROM alerts ORDER BY id DESC LIMIT ?", [_MOST_RAISED]
            ).fetchall()
            self._raised = {(row["rule"], row["subject"]): AlertRow(**row) for row in rows[::-1]}
        self._use(self._book)

    def work(self, message: Sightings) -> Iterator[Alerts]:
        book, met, rows, alerts = self._book, set(), list[Row](), []
        for rule in book.rules:
            for match in self._matches(rule, message):
                key = rule.name, match.subject
                met.add((*key, match.episode))
                last, goes_on = self._raised.pop(key, None), (*key, match.episode) in self._met
                if last and (
                    goes_on or _is_quiet(last, match.cause.first_time, message.time, rule)
                ):
                    row = replace(last, last_time=max(last.last_time, message.time))
                else:
                    row, alert = self._raise(rule, match, message)
                    rows += [delivery(row.id, each.fingerprint) for each in book.targets[rule.name]]
                    alerts.append(alert)
                self._raised[key] = row
                rows.append(row)
        self._met, self._earlier = met, {each.track.id: each.track for each in message.sightings}
        while len(self._raised) > _MOST_RAISED:
            del self._raised[next(iter(self._raised))]
        if rows:
            self._store.put([*self._history._ids.rows("alert"), *rows], urgent=bool(alerts))
        if alerts:
            for courier in self._couriers.values():
                courier.wake()
        if message.stop or alerts:
            yield Alerts(
                stream=message.stream,
                start=message.start,
                stop=message.stop,
                time=message.time,
                flags=message.flags,
                alerts=alerts,
            )

    def finish(self) -> None:
        began = time.monotonic()
        while any(courier.is_busy for courier in self._couriers.values()):
            if time.monotonic() - began > (_STOP_SECONDS if self.stopping else _END_SECONDS):
                break
            with self.waiting():
                time.sleep(POLL_SECONDS / 5)

    def close(self) -> None:
        with self._changing:
            was_open, self._is_open = self._is_open, False
        if not was_open:
            return
        for courier in self._couriers.values():
            courier.stop()
            if courier.pending:
                fate = "are lost" if self._history._scratch else "will be sent at the next start"
                log.warning(
                    "alerts that have not reached %s %s: %d",
                    courier.target.name,
                    fate,
                    courier.pending,
                )
        self._store.close(CLOSING_SECONDS)

    def _matches(self, rule: AlertRule, message: Sightings) -> Iterator[_Match]:
        for fault in filter(rule._is_met_by_fault, message.faults):
            yield _Match(fault.name, fault.first_time, fault)
        for each in message.sightings:
            if rule.bearing and each.track.bearing_deg is None and not self._lacks_heading:
                self._lacks_heading = True
                log.warning("the alert %r needs bearings, but the array has no heading", rule.name)
            if rule._is_met_by(each, self._earlier.get(each.track.id)):
                yield _Match(f"emitter {each.emitter}", each.track.id, each)

    def _raise(self, rule: AlertRule, match: _Match, report: Sightings) -> tuple[AlertRow, Alert]:
        number = self._history._ids.take("alert")
        text = alert_text(number, rule.name, match.cause, report)
        self._counts[rule.name] += 1
        log.info("%s", text, extra={"template": rule.name})  # Each rule has its own repeat limit.
        sighting = match.cause if isinstance(match.cause, Sighting) else None
        row = AlertRow(
            id=number,
            rule=rule.name,
            subject=match.subject,
            time=report.time,
            last_time=report.time,
            is_host_time=report.is_host_time,
            track=sighting.track.id if sighting else None,
            emitter=sighting.emitter if sighting else None,
            text=text,
        )
        capture = capture_seconds(rule.capture) if rule.capture else None
        return row, Alert(id=number, rule=rule.name, text=text, sighting=sighting, capture=capture)

    def _use(self, book: Rulebook) -> None:
        with self._changing:
            self._book = book
            if not self._is_open:
                return
            self._store.put(redirections(self._store, book.targets), urgent=True)
            targets = {each.fingerprint: each for own in book.targets.values() for each in own}
            for fingerprint in self._couriers.keys() - targets.keys():
                self._couriers[fingerprint].stop()
            self._couriers = {
                fingerprint: self._couriers.get(fingerprint) or Courier(target, self._store)
                for fingerprint, target in targets.items()
            }
            for courier in self._couriers.values():
                courier.wake()


def _is_quiet(last: AlertRow, began: float, now: float, rule: AlertRule) -> bool:
    """A track or fault that began after the last match counts from its beginning."""
    resumed = began if began > last.last_time else now
    return abs(resumed - last.last_time) <= float(rule.quiet)
