"""`tailwatch replay`."""

import csv
import re
import sys
import time
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec

from tailwatch.agent.alarms.event import printable
from tailwatch.agent.config import Source, load
from tailwatch.agent.config.convert import scalar, suggest, tables
from tailwatch.agent.config.load import read
from tailwatch.agent.config.options import SYSTEM, SourceOptions
from tailwatch.agent.config.plan import default_detector, plan
from tailwatch.agent.config.source import SECTIONS, parse_source
from tailwatch.agent.offline import scores
from tailwatch.agent.offline.recording import Recording
from tailwatch.agent.pipeline import Pipeline
from tailwatch.drivers.table import TableOptions
from tailwatch.kernels.backend import select

from .main import UsageError

_READING_KEYS = ("rate_hz", "spacing_m", "time_column", "delimiter", "decimal", "date_order")
_PROGRESS_AFTER_S = 2.0
_PROGRESS_EVERY_S = {True: 0.25, False: 10.0}  # on a terminal, and in a log


def _configured_source(path: Path, name: str | None) -> dict[str, Any]:
    """The keys of a config's source that apply to a recording of it."""
    found = {table["name"]: table for table in tables(read(path)["source"], "", "source")}
    if name is None and len(found) > 1:
        raise UsageError(f"{path} has several sources; choose among {', '.join(found)} with --source")
    if name is not None and name not in found:
        raise UsageError(f"{path} has no source {name!r}; {suggest(name, found)}")
    table = found[name or next(iter(found))]
    keep = (*SourceOptions.__struct_fields__, *SECTIONS)
    keep += TableOptions.__struct_fields__ if table["driver"] == "file" else ()
    return {key: value for key, value in table.items() if key in keep}


def _source_table(arguments: Namespace) -> dict[str, Any]:
    """The `[[source]]` that the arguments stand for, but for its detector."""
    if arguments.source and not arguments.config:
        raise UsageError("--source picks from a config; add --config")
    name = re.sub(r"[^\w.-]+", "_", arguments.paths[0].absolute().stem)[:100]
    table = {"name": name if name not in ("", SYSTEM) else "recording"}
    if arguments.config:
        table = _configured_source(arguments.config, arguments.source)
    given = {key: value for key in _READING_KEYS if (value := getattr(arguments, key)) is not None}
    if given.get("delimiter") in ("\\t", "tab"):
        given["delimiter"] = "\t"
    if arguments.columns:
        given["columns"] = next(csv.reader([arguments.columns], skipinitialspace=True))
    return table | given | {"driver": "file", "path": str(arguments.paths[0])}


def _choose_detector(table: dict[str, Any], arguments: Namespace, default: str) -> None:
    """Apply `--detector` and `--set`."""
    entries = tables(table.get("detector", []), "", "source.detector")
    if arguments.detector:
        entries = [entry for entry in entries if entry["type"] == arguments.detector] or [{"type": arguments.detector}]
    if arguments.set:
        if len({entry["type"] for entry in entries}) > 1:
            raise UsageError("the source has several detectors; say with --detector which one --set is for")
        pairs = [setting.partition("=") for setting in arguments.set]
        if bad := [key for key, equals, _ in pairs if not equals]:
            raise UsageError(f"--set {bad[0]} has no value; write --set {bad[0]}=VALUE")
        settings = {key.strip(): scalar(value.strip()) for key, _, value in pairs}
        entries = [entry | settings for entry in entries or [{"type": default}]]
    table["detector"] = entries


def _prepare(arguments: Namespace) -> tuple[Source, Recording]:
    table = _source_table(arguments)
    recording = Recording(parse_source(table, 1, Path()), arguments.paths)
    _choose_detector(table, arguments, default_detector(recording.layout))
    source = parse_source(table, 1, Path())
    return source.without_unused_thresholds() if arguments.detector else source, recording


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


class _Progress:
    """Shown on standard error, once a replay has proved to be long."""

    def __init__(self) -> None:
        self._terminal, self._shown = sys.stderr.isatty(), False
        self._due = time.monotonic() + max(_PROGRESS_AFTER_S, _PROGRESS_EVERY_S[self._terminal])

    def show(self, share: float, frames: int) -> None:
        if time.monotonic() >= self._due:
            self._due, self._shown = time.monotonic() + _PROGRESS_EVERY_S[self._terminal], self._terminal
            print(f"{share:4.0%}  {frames:,} frames", end="\r" if self._terminal else "\n", file=sys.stderr)

    def hide(self) -> None:
        if self._shown:
            self._shown = False
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def _summarise(pipeline: Pipeline, states: Counter[tuple[str, str]]) -> None:
    layout, detectors = pipeline.plan.layout, " + ".join(entry.type for entry in pipeline.plan.detectors)
    raised = {kind: count for (kind, state), count in states.items() if state == "raised"}
    standing = sum(raised.values()) - sum(count for (_, state), count in states.items() if state == "cleared")
    alarms = ", ".join(f"{count:,} {kind}" for kind, count in raised.items()) or "none"
    _say(
        f"{pipeline.frame:,} frames x {layout.channels:,} channels through {detectors}; alarms raised: {alarms}"
        + (f"; still standing at the end: {standing}" if standing else "")
    )
    if pipeline.warmup() < 1:
        _say(
            f"warning: the recording ended during warm-up ({pipeline.plan.warmup:,} frames), so it was not judged; "
            "shorten that with --set warmup=N, or try --detector sigma"
        )
    elif len(degraded := pipeline.degraded()):
        shown = ", ".join(layout.names[k] if layout.names else str(k) for k in degraded[:8])
        _say(f"warning: {len(degraded):,} channels are too flat, coarse or empty to be judged properly: {shown}")


def main(arguments: Namespace) -> int:
    config = load(arguments.config) if arguments.config else None
    source, recording = _prepare(arguments)
    backend = select(arguments.backend or (config.agent.backend if config else "auto"))
    pipeline, progress = Pipeline(plan(source, recording.layout), backend), _Progress()
    states: Counter[tuple[str, str]] = Counter()
    if arguments.scores and any(arguments.scores.resolve() == path.resolve() for path in arguments.paths):
        raise UsageError(f"--scores would overwrite the recording {arguments.scores}; choose another name")
    try:
        with ExitStack() as stack:
            stack.callback(progress.hide)
            saved = arguments.scores and stack.enter_context(
                scores.writing(arguments.scores, recording.layout.channels)
            )
            for judgement in (part for block in recording.blocks() for part in pipeline.judge(block)):
                if saved:
                    saved.add(judgement)
                for event in judgement.events:
                    states[event.kind, event.state] += 1
                    progress.hide()
                    numbered = msgspec.structs.replace(
                        event, agent=config.id if config else "replay", seq=states.total()
                    )
                    print(numbered.json().decode() if arguments.json else event.line())
                progress.show(recording.progress, pipeline.frame)
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not arguments.scores:
            raise
        raise UsageError(f"{arguments.scores}: {error.strerror}; give --scores a place that can be written") from None
    for note in recording.notes:
        _say(f"note: {note}")
    _summarise(pipeline, states)
    return 0
