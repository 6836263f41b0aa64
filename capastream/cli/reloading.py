"""SIGHUP reads the settings file again, and applies whatever can change while the graph runs."""

import logging
import queue
import signal
import threading
import time
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from capastream.cli import settings_file
from capastream.cli.checks import SETTINGS_FILE
from capastream.errors import InputError

if TYPE_CHECKING:
    from capastream.runtime.flowgraph import Flowgraph
    from capastream.station.alerts.block import Alerter
    from capastream.station.history.block import History

log = logging.getLogger(__name__)

_HANGUPS = "capastream.hangups"
_SAME_NAMES = (
    *("window", "hop", "sources", "max_sources", "criterion", "method", "false_alarm", "coast"),
    *("select", "mask", "calibration", "frequency"),
)
_SETTINGS = {name: name for name in _SAME_NAMES} | {
    "min_snr": "min_snr_db",
    "heading": "heading_deg",
    "gain": "gain_db",
}
"""The live setting of each option that may have one."""
# What these replaced at the start is no longer known, so they cannot be taken away.
_IRREVERSIBLE = {"select", "mask", "calibration", "frequency", "heading", "gain"}
_RETENTION = {"history_age", "history_size"}


def reloads_on_hangup(command: Callable[..., None]) -> Callable[..., None]:
    """A signal that comes while the command is still starting is kept until it has."""

    @wraps(command)
    def run(**given: Any) -> None:
        if (
            settings_file.present() is None
            or threading.current_thread() is not threading.main_thread()
        ):
            command(**given)
            return
        hangups = click.get_current_context().meta[_HANGUPS] = queue.SimpleQueue[bool]()
        previous = signal.signal(signal.SIGHUP, lambda *_: hangups.put(True))
        try:
            command(**given)
        finally:
            hangups.put(False)
            signal.signal(signal.SIGHUP, previous)

    return run


def attach(graph: "Flowgraph", history: "History | None", alerter: "Alerter | None") -> None:
    context = click.get_current_context()
    if (hangups := context.meta.get(_HANGUPS)) is None:
        return
    reloader = _Reloader(context, graph, history, alerter)

    def serve() -> None:
        while hangups.get():
            reloader.reload()

    threading.Thread(target=serve, name="Reloader", daemon=True).start()


class _Reloader:
    def __init__(
        self,
        context: click.Context,
        graph: "Flowgraph",
        history: "History | None",
        alerter: "Alerter | None",
    ) -> None:
        self._command, self._arguments = context.command, context.meta[settings_file.ARGUMENTS]
        self._graph, self._history, self._alerter = graph, history, alerter
        self._file: settings_file.SettingsFile = context.meta[SETTINGS_FILE]
        self._values = _values_of(context)

    def reload(self) -> None:
        while not (self._graph._supervisor and self._graph._supervisor.flowing.wait(1)):
            time.sleep(0.1)
        try:
            applied, postponed = self._apply()
        except (InputError, click.ClickException, OSError) as error:
            cause = error.format_message() if isinstance(error, click.ClickException) else error
            _answer(logging.WARNING, f"did not reload, and nothing has changed: {cause}")
            return
        changed = ", ".join(applied) or "no live setting"
        _answer(logging.INFO, f"reloaded {self._file.path}: {changed} changed")
        if postponed:
            _answer(logging.WARNING, f"{', '.join(postponed)} will change only at a restart")

    def _apply(self) -> tuple[list[str], list[str]]:
        """Everything that can be refused comes before the first change."""
        from capastream.blocks.processing.accumulator import WINDOW
        from capastream.cli.station import check_rules
        from capastream.station.alerts.block import Rulebook
        from capastream.station.history.block import retention_of

        context = self._command.make_context(self._command.name, self._arguments.copy())
        file, values = context.meta[SETTINGS_FILE], _values_of(context)
        changed = {name: value for name, value in values.items() if value != self._values[name]}
        explained = self._graph._explained_settings()
        live = {key.partition(".")[2] for key, entry in explained.items() if entry["live"]}
        applied = {
            name: value
            for name, value in changed.items()
            if _SETTINGS.get(name) in live
            and (value not in (None, ()) or name not in _IRREVERSIBLE)
        }
        settings = {_SETTINGS[name]: value for name, value in applied.items()}
        if settings.get("window", 0) is None and "KernelAccumulator.window" in explained:
            settings["window"] = WINDOW
        retention = retention_of(values["history_age"], 1e6 * values["history_size"])
        check_rules(file.rules, has_captures=bool(self._values.get("captures")))
        book = Rulebook.of(file.rules)
        if settings:
            self._graph.adjust(**settings)

        if self._history is not None and self._values["history"]:
            self._history._store.retention = retention
            for name in changed.keys() & _RETENTION:
                applied[name] = changed[name]
                self._history.note(name, changed[name])
        self._values |= applied
        done, postponed = self._keys(applied), self._keys(changed.keys() - applied.keys())
        if file.rules != self._file.rules and self._alerter and self._history:
            self._alerter._use(book)
            self._history.note("alerts", [rule._described() for rule in file.rules])
            self._file = file
            done.append("alerts")
        elif file.rules != self._file.rules:
            postponed.append("alerts")
        return done, postponed

    def _keys(self, names: Any) -> list[str]:
        keys = settings_file.parameters_by_key(self._command)
        # The first key of an option is its own, and the second its negation.
        by_name = {parameter.name: key for key, parameter in reversed(keys.items())}
        return sorted(by_name[name] for name in names)


def _answer(level: int, text: str) -> None:
    """Each signal gets its answer, which the limit on repeated messages must not hold back."""
    log.log(level, "%s", text, extra={"template": time.monotonic_ns()})


def _values_of(context: click.Context) -> dict[str, Any]:
    """With the calibration's content for its name, since a new one often has the old name."""
    import msgspec

    from capastream.arrays.calibration import load_calibration

    values = dict(context.params)
    if values.get("calibration"):
        calibration = load_calibration(Path(values["calibration"]))
        values["calibration"] = msgspec.json.decode(msgspec.json.encode(calibration))
    return values
