"""`tailwatch replay`."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec

from tailwatch.agent.alarms.event import Event, printable
from tailwatch.agent.config import Config, Source, load
from tailwatch.agent.config.convert import scalar, tables
from tailwatch.agent.config.load import read
from tailwatch.agent.config.options import SourceOptions
from tailwatch.agent.config.plan import build_stages, default_detector, plan
from tailwatch.agent.config.source import SECTIONS, parse_source
from tailwatch.agent.layout import Layout
from tailwatch.agent.offline import scores
from tailwatch.agent.pipeline import Pipeline
from tailwatch.drivers.base import Block, Rejects
from tailwatch.drivers.files.playlist import Playlist
from tailwatch.drivers.files.reader import ReadingOptions
from tailwatch.kernels.backend import Backend, select

from .inputs import chosen_source, name_for, reading_keys
from .main import UsageError
from .progress import Progress


def _source_table(arguments: Namespace, configured: Source | None) -> dict[str, Any]:
    """The `[[source]]` that the arguments stand for, but for its detector."""
    table: dict[str, Any] = {"name": name_for(arguments.paths[0])}
    if configured:
        table = next(own for own in tables(read(arguments.config)["source"], "", "") if own["name"] == configured.name)
        keep = (*SourceOptions.__struct_fields__, *SECTIONS)
        keep += ReadingOptions.__struct_fields__ if isinstance(configured.driver_options, ReadingOptions) else ()
        table = {key: value for key, value in table.items() if key in keep}
    if span := {key: value for key in ("from_m", "to_m") if (value := getattr(arguments, key)) is not None}:
        table["stage"] = [{"type": "select", **span}, *tables(table.get("stage", []), "", "")]
    return table | reading_keys(arguments) | {"driver": "file", "path": str(arguments.paths[0])}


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


def _prepare(arguments: Namespace, config: Config | None, progress: Progress) -> tuple[Source, Playlist]:
    if arguments.source and not config:
        raise UsageError("--source picks from a config; add --config")
    configured = chosen_source(config, arguments.config, arguments.source) if config else None
    table = _source_table(arguments, configured)
    source = parse_source(table, 1, Path())
    declared = source.driver().declared
    if configured and not declared.size and (own := configured.driver().declared).names:  # as its sections name them
        declared = declared._replace(size=own.size, names=own.names, nominal=own.nominal)

    def looking(done: int, total: int) -> None:
        progress.show(done / total, f"putting {total:,} files in order")

    playlist = Playlist(arguments.paths, source.driver_options, declared, Rejects(), looking)
    layouts = [raw := Layout.of(playlist.channels), *(stage.layout for stage in build_stages(source, raw))]
    _choose_detector(table, arguments, default_detector(layouts[-1]))
    source = parse_source(table, 1, Path())
    return source.without_unused_thresholds() if arguments.detector else source, playlist


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


class _Player:
    """One pipeline after another, as the files' channels change."""

    def __init__(self, source: Source, playlist: Playlist, backend: Backend) -> None:
        self._playlist, self._backend = playlist, backend
        self.pipeline = Pipeline(plan(source, Layout.of(playlist.channels)), backend)
        self.notes = self.pipeline.plan.warnings()
        self.frames, self._now_ns = 0, 0

    def play(self, saved: scores.Scores | None) -> Iterator[list[Event]]:
        """The events of each part."""
        for item in self._playlist.read(0):
            if isinstance(item, Block):
                self.frames, self._now_ns = self.frames + len(item.times), int(item.times[-1])
                yield []
                for judgement in self.pipeline.judge(item):
                    if saved:
                        saved.add(judgement)
                    yield judgement.events
            elif (raw := Layout.of(item)) != (old := self.pipeline).plan.raw:
                self.pipeline = Pipeline(plan(old.plan.source, raw), self._backend)
                if saved and self.pipeline.plan.layout.channels != old.plan.layout.channels:
                    raise UsageError(
                        "the files differ in their channels, which --scores cannot hold; replay them apart"
                    )
                events, lost = self.pipeline.take_over(old, self._now_ns)
                self.notes += [f"the channels or their rate change at frame {old.frame:,}", *filter(None, [lost])]
                yield events


def _summarise(pipeline: Pipeline, states: Counter[tuple[str, str]]) -> None:
    layout, detectors = pipeline.plan.layout, " + ".join(pipeline.plan.types())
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
        shown = ", ".join(str(layout.label(k)) for k in degraded[:8])
        _say(f"warning: {len(degraded):,} channels are too flat, coarse or empty to be judged properly: {shown}")


def main(arguments: Namespace) -> int:
    config = load(arguments.config) if arguments.config else None
    if arguments.scores and any(arguments.scores.resolve() == path.resolve() for path in arguments.paths):
        raise UsageError(f"--scores would overwrite the recording {arguments.scores}; choose another name")
    states: Counter[tuple[str, str]] = Counter()
    try:
        with ExitStack() as stack:
            stack.callback((progress := Progress()).hide)
            source, playlist = _prepare(arguments, config, progress)
            player = _Player(
                source, playlist, select(arguments.backend or (config.agent.backend if config else "auto"))
            )
            channels = player.pipeline.plan.layout.channels
            for events in player.play(
                arguments.scores and stack.enter_context(scores.writing(arguments.scores, channels))
            ):
                for event in events:
                    states[event.kind, event.state] += 1
                    progress.hide()
                    agent = config.id if config else "replay"
                    numbered = msgspec.structs.replace(event, agent=agent, seq=states.total())
                    print(numbered.json().decode() if arguments.json else event.line())
                progress.show(playlist.progress, f"{player.frames:,} frames")
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not arguments.scores:
            raise
        raise UsageError(f"{arguments.scores}: {error.strerror}; give --scores a place that can be written") from None
    for note in dict.fromkeys([*playlist.told(), *playlist.rejects.summary(), *player.notes[:20]]):
        _say(f"note: {note}")
    _summarise(player.pipeline, states)
    return 0
