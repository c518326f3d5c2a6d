"""`tailwatch replay`."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import msgspec

from tailwatch.agent import selftest
from tailwatch.agent.alarms.event import Event, printable
from tailwatch.agent.config import Source
from tailwatch.agent.config.plan import plan
from tailwatch.agent.layout import Layout
from tailwatch.agent.offline import scores
from tailwatch.agent.offline.ahead import ahead
from tailwatch.agent.pipeline import Judgement, Pipeline
from tailwatch.drivers.base import Block, Rejects
from tailwatch.drivers.files.playlist import Playlist
from tailwatch.kernels.backend import Backend

from .main import UsageError
from .progress import Progress
from .recording import Setting


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


class _Player:
    """One pipeline after another, as the files' channels change."""

    def __init__(self, source: Source, playlist: Playlist, backend: Backend, progress: Progress) -> None:
        self._playlist, self._progress = playlist, progress
        self.pipeline = Pipeline(plan(source, Layout.of(playlist.channels)), backend, self._pulse)
        self.notes = self.pipeline.plan.warnings()
        self.frames, self._now_ns, self._read = 0, 0, 0.0

    def _pulse(self) -> None:
        share = self._read * min(self.pipeline.frame / max(self.frames, 1), 1.0)
        read = self._read if self.pipeline.plan.source.stages else share
        self._progress.show(read, f"{self.frames:,} frames")

    def _keep(self, judgements: Iterable[Judgement], saved: scores.Scores | None) -> Iterator[list[Event]]:
        for judgement in judgements:
            if saved:
                saved.add(judgement)
            yield judgement.events
            self._pulse()
        self._pulse()

    def play(self, saved: scores.Scores | None) -> Iterator[list[Event]]:
        """The events of each part."""
        for item, read in ahead((item, self._playlist.progress) for item in self._playlist.read(0)):
            self._read = read
            if isinstance(item, Block):
                self.frames, self._now_ns = self.frames + len(item.times), int(item.times[-1])
                yield from self._keep(self.pipeline.judge(item), saved)
            elif (raw := Layout.of(item)) != (old := self.pipeline).plan.raw:
                if old.plan.source.offline():
                    raise UsageError(
                        'the files differ in their channels, which "static" cannot hold; replay them apart'
                    )
                self.pipeline = Pipeline(plan(old.plan.source, raw), old.backend, self._pulse)
                if saved and self.pipeline.plan.layout.channels != old.plan.layout.channels:
                    raise UsageError(
                        "the files differ in their channels, which --scores cannot hold; replay them apart"
                    )
                events, lost = self.pipeline.take_over(old, self._now_ns)
                self.notes += [f"the channels or their rate change at frame {old.frame:,}", *filter(None, [lost])]
                yield events
        yield from self._keep(self.pipeline.finish(), saved)


def _summarise(pipeline: Pipeline, states: Counter[tuple[str, str]]) -> None:
    layout, detectors = pipeline.plan.layout, " + ".join(pipeline.plan.types())
    raised = {kind: count for (kind, state), count in states.items() if state == "raised"}
    standing = sum(raised.values()) - sum(count for (_, state), count in states.items() if state == "cleared")
    alarms = ", ".join(f"{count:,} {kind}" for kind, count in raised.items()) or "none"
    _say(
        f"{pipeline.frame:,} frames x {layout.channels:,} channels through {detectors}; alarms raised: {alarms}"
        + (f"; still standing at the end: {standing}" if standing else "")
    )
    if (budget := pipeline.budget()) and budget["provisional"] and pipeline.warmup() >= 1:
        _say(f"note: the recording is too short to back a budget of {budget['budget']}, so thresholds were provisional")
    if pipeline.warmup() < 1:
        _say(
            f"warning: the recording ended during warm-up ({pipeline.plan.warmup:,} frames), so it was not judged; "
            "shorten that with --set warmup=N, or try --detector sigma"
        )
    elif len(degraded := pipeline.degraded()):
        shown = ", ".join(str(layout.label(k)) for k in degraded[:8])
        _say(f"warning: {len(degraded):,} channels are too flat, coarse or empty to be judged properly: {shown}")


def main(arguments: Namespace) -> int:
    setting = Setting(arguments, arguments.paths[0])
    if arguments.scores and any(arguments.scores.resolve() == path.resolve() for path in arguments.paths):
        raise UsageError(f"--scores would overwrite the recording {arguments.scores}; choose another name")
    states: Counter[tuple[str, str]] = Counter()
    try:
        with ExitStack() as stack:
            progress = stack.enter_context(Progress())

            def looking(done: int, total: int) -> None:
                progress.show(done / total, f"putting {total:,} files in order")

            playlist = Playlist(arguments.paths, setting.reading, setting.declared, Rejects(), looking)
            source, cap = setting.source(playlist.channels), setting.config.agent.gpu_mb if setting.config else None
            player = _Player(
                source, playlist, selftest.choose(setting.backend, cap, selftest.kinds_of(source)), progress
            )
            channels = player.pipeline.plan.layout.channels
            for events in player.play(
                arguments.scores and stack.enter_context(scores.writing(arguments.scores, channels))
            ):
                for event in events:
                    states[event.kind, event.state] += 1
                    progress.hide()
                    agent = setting.config.id if setting.config else "replay"
                    numbered = msgspec.structs.replace(event, agent=agent, seq=states.total())
                    print(numbered.json().decode() if arguments.json else event.line())
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not arguments.scores:
            raise
        raise UsageError(f"{arguments.scores}: {error.strerror}; give --scores a place that can be written") from None
    for note in dict.fromkeys([*playlist.told(), *playlist.rejects.summary(), *player.notes[:20]]):
        _say(f"note: {note}")
    _summarise(player.pipeline, states)
    return 0
