"""The blocks behind --history, --captures, --beams and a settings file's alerts."""

import logging
import os
import secrets
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from capastream.arrays.spec import load_array
from capastream.blocks.messages import Snapshots
from capastream.blocks.processing.beamformer import Beamformer
from capastream.blocks.sinks.gnuradio import GnuRadioSink
from capastream.blocks.sinks.waveforms import WaveformRecorder
from capastream.cli import settings_file
from capastream.cli.checks import refuse
from capastream.cli.settings import Keeping, Monitoring
from capastream.errors import InputError
from capastream.io.files import check_output
from capastream.runtime.block import Block, Source
from capastream.runtime.flowgraph import Flowgraph
from capastream.station.alerts.block import Alerter, Rulebook
from capastream.station.alerts.rules import AlertRule
from capastream.station.captures.block import CaptureRecorder
from capastream.station.history.block import History
from capastream.textfile import naming, read_text

log = logging.getLogger(__name__)

# An address can hold a password or a key.
_NOT_RECORDED = {"tiles", "scheduler", "key", "check"}


class Station:
    """Alerts and captures need a history, so without --history they get one for the run."""

    def __init__(self, given: Monitoring, graph: Flowgraph, outputs: Sequence[str | None]) -> None:
        file = settings_file.present()
        self._graph, self._rules = graph, file.rules if file else []
        check_rules(self._rules, has_captures=bool(given.captures))
        self.history = open_history(
            given,
            [*outputs, given.captures, given.beams],
            is_needed=bool(self._rules or given.captures),
            emitter_tolerance_deg=given.emitter_tolerance,
        )
        self.alerter = self.captures = None
        if self.history is None:
            refuse("needs --history", "emitter_tolerance")
            return
        if self._rules:
            self.history.note("alerts", [rule._described() for rule in self._rules])
        if not given.history and any(rule.notify for rule in self._rules):
            log.warning("without --history, an alert that is not yet sent is lost at a restart")
        if file or given.captures:  # A reload may bring the first rule.
            self.alerter = Alerter(self._rules, self.history)
        if given.captures:
            self.captures = CaptureRecorder(
                given.captures,
                max_bytes=int(1e6 * given.captures_size),
                buffer_bytes=int(1e6 * given.capture_buffer),
                graph=graph,
            )

    def connect(self, tracker: Block, source: Source, positions: Sequence[Block]) -> None:
        for rule in self._rules:
            if rule.bearing and not positions and not _may_have_heading(source):
                raise InputError(
                    f"the alert {rule.name!r} needs bearings; give the array a heading, or use "
                    "`azimuth` in place of `bearing`"
                )
        if blocks := [each for each in (self.history, self.alerter, self.captures) if each]:
            self._graph.connect(tracker, *blocks)
        if self.captures:
            self._graph.connect([source, *positions][-1], self.captures["samples"])


def _may_have_heading(source: Source) -> bool:
    """A stream may describe its array only later, and a recording's captures can have headings."""
    given, array = click.get_current_context().params, getattr(source, "array", None)
    if array is None and given["array_file"]:
        array = load_array(given["array_file"])
    if array is None or array.heading_deg is not None or given["heading"] is not None:
        return True
    recording = getattr(source, "_recording", None)
    captures = recording.captures if recording else ()
    return any(each.heading_deg is not None or each.position for each in captures)


def check_rules(rules: Sequence[AlertRule], has_captures: bool) -> None:
    for rule in rules:
        if rule.capture and not has_captures:
            raise InputError(f"the alert {rule.name!r} has a `capture`, which needs --captures")


def open_history(
    given: Keeping, outputs: Sequence[str | Path | None], is_needed: bool = False, **more: Any
) -> History | None:
    given.check()
    if not (given.history or is_needed):
        return None
    history = History(
        given.history,
        max_age=given.history_age,
        max_bytes=int(1e6 * given.history_size),
        watched=[each for each in outputs if each],
        **more,
    )
    context = click.get_current_context()
    chosen = {
        key: context.params[name]
        for key, parameter in settings_file.parameters_by_key(context.command).items()
        if (name := parameter.name or "") in context.params.keys() - _NOT_RECORDED
        and context.get_parameter_source(name) is not ParameterSource.DEFAULT
        and not key.startswith("no_")
    }
    history.note("start", chosen)
    return history


def connect_beams(given: Monitoring, graph: Flowgraph, chain: Sequence[Block]) -> None:
    """`chain` runs from the source to the tracker."""
    if not (given.beams or given.publish_beams):
        return
    if (array := getattr(chain[0], "array", None)) is not None:
        array.check_no_combiner("a waveform")
    beamformer = Beamformer(batch_seconds=0) if given.publish_beams else Beamformer()
    graph.connect(chain[-1], beamformer["tracks"])
    graph.connect([each for each in chain if each.emits is Snapshots][-1], beamformer["samples"])
    if given.beams:
        size = None if given.beams_size is None else int(1e6 * given.beams_size)
        graph.connect(beamformer, WaveformRecorder(given.beams, audio=given.audio, max_bytes=size))
    if given.publish_beams:
        graph.connect(beamformer, GnuRadioSink(given.publish_beams, socket="pub"))


def controls_token(given: Monitoring, source: Source) -> str | None:
    """From its file, which is made for the owner's eyes alone. It is never logged."""
    if not given.controls:
        return None
    path = Path(given.controls)
    source.read_paths = [*source.read_paths, path]
    if path.exists():
        with naming(path):
            return read_text(path).strip()
    check_output(path, overwrite=False)
    token = secrets.token_urlsafe(24)
    if not click.get_current_context().params.get("check"):
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(f"{token}\n")
        log.info("the token for the page's controls is in %s", path)
    return token


def send_tests() -> None:
    file, failures = settings_file.present(), 0
    book = Rulebook.of(file.rules if file else [])
    if not any(book.targets.values()):
        raise click.UsageError("--test-alerts needs a --config with an alert that has `notify`")
    for rule, targets in book.targets.items():
        for target in targets:
            cause = target.send(rule, f"{rule}: this is a test of capastream's alerts.")
            click.echo(f"{target.name}: {cause or 'sent'}")
            failures += cause is not None
    if failures:
        sys.exit(1)
