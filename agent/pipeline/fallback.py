"""Opens a source's pipeline, and keeps it going on the CPU if its GPU fails."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.event import Event
from tailwatch.drivers.base import Block
from tailwatch.drivers.keys import ConfigError
from tailwatch.kernels.backend import Backend, BackendError

from .continuity import Position
from .journal import Journal
from .pipeline import Handover, Pipeline, StepResult, source_news
from .plan import Plan
from .preprocessor import Run
from .sensitivity import SmallestStep
from .snapshot import Snapshot

_log = logging.getLogger(__name__)

_LONGEST_ERROR_CHARS = 200  # a compiler's error can run to pages

T = TypeVar("T")


def open_pipeline(
    plan: Plan, backend: Backend, pulse: Callable[[], None] = lambda: None, traced: bool = False
) -> Pipeline:
    """A pipeline for this plan, which is wrapped in a `CpuFallback` if it runs on a GPU."""
    if backend.device or backend.fallback:
        return CpuFallback(plan, backend, pulse, traced)
    return Pipeline(plan, backend, pulse, traced)


class _HeldResult(NamedTuple):
    """A result that has not been given out yet, with the pipeline's `run` and `frame` at that point."""

    result: StepResult
    run: Run
    frame: int


class CpuFallback(Pipeline):
    """Wraps a pipeline on a GPU. It derives from `Pipeline` for the interface, and passes every call on.

    On a GPU that `backend = "auto"` chose, it keeps a journal. After an error it builds a pipeline on the CPU, brings
    that up to date from the journal, and makes the failed call again, so that no event changes. A GPU that was asked
    for by name is never left: there it only says what to do when the memory runs out.
    """

    def __init__(
        self, plan: Plan, backend: Backend, pulse: Callable[[], None] = lambda: None, traced: bool = False
    ) -> None:
        self.plan = plan
        self.backend = backend
        self._pulse = pulse
        self._traced = traced
        self._journal = Journal() if backend.fallback else None
        self._pending_news: str | None = None  # why it has left the GPU, until an event has said so
        self._frames_held = 0  # judged by the wrapped pipeline, and not yet given out
        try:
            self._open()
        except Exception as error:
            self._fall_back(error)
        self.run = self._wrapped.run

    def _open(self) -> None:
        self._wrapped = Pipeline(self.plan, self.backend, self._pulse, self._traced)
        self.preprocessor = self._wrapped.preprocessor

    def _fall_back(self, error: Exception) -> None:
        """Go on with a pipeline on the CPU, or raise the error if there is no way on."""
        journal = self._journal
        if journal is None or self.backend.fallback is None or isinstance(error, ConfigError):
            if self.backend.device and isinstance(error, MemoryError):
                raise BackendError(f'{_describe(error)}; raise gpu_mb, or set backend = "auto"') from error
            raise error
        _log.debug("%s: the GPU failed", self.plan.source.name, exc_info=error)
        self.backend = self.backend.fallback()
        self._pending_news = f"{_describe(error)}, so detection goes on with {self.backend.name} until a restart"
        self._journal = None
        self._open()
        journal.replay(self._wrapped)

    def _call(self, call: Callable[[Pipeline], T]) -> T:
        """Make a call on the wrapped pipeline. If the GPU fails meanwhile, make it again on the CPU."""
        try:
            return call(self._wrapped)
        except Exception as error:  # drivers and toolkits each raise their own types
            self._fall_back(error)
        return call(self._wrapped)

    def _change(self, call: Callable[[Pipeline], T]) -> T:
        """Make a call that changes the wrapped pipeline, and so has to be repeated after a later failure."""
        outcome = self._call(call)
        if self._journal is not None:
            self._journal.record(call)
        return outcome

    # Judging

    def judge(self, block: Block) -> Iterator[StepResult]:
        if not len(block.times):
            return
        if self._journal is not None:
            # The journal keeps the block, and the caller may fill its arrays anew.
            steady = None if block.steady is None else block.steady.copy()
            block = block._replace(values=block.values.copy(), times=block.times.copy(), steady=steady)
        yield from self._results(lambda pipeline: pipeline.judge(block), int(block.times[0]), block.values.nbytes)

    def finish(self) -> Iterator[StepResult]:
        now_ns = int(self.times[-1]) if len(self.times) else 0
        yield from self._results(Pipeline.finish, now_ns, block_bytes=0)

    def _results(
        self, work: Callable[[Pipeline], Iterator[StepResult]], now_ns: int, block_bytes: int
    ) -> Iterator[StepResult]:
        if self._journal is None:
            yield from self._news(now_ns)
            yield from self._as_they_come(work)
        else:
            # Nothing is given out until all of it has succeeded, since the work may have to be done again.
            held = self._work_ahead(work, block_bytes)
            yield from self._news(now_ns)
            yield from self._give_out(held)

    def _as_they_come(self, work: Callable[[Pipeline], Iterator[StepResult]]) -> Iterator[StepResult]:
        try:
            for result in work(self._wrapped):
                self.run = self._wrapped.run
                yield result
        except MemoryError as error:
            self._fall_back(error)

    def _work_ahead(self, work: Callable[[Pipeline], Iterator[StepResult]], block_bytes: int) -> list[_HeldResult]:
        self._call(self._renew_journal)
        frame_before = self._wrapped.frame
        held = self._call(lambda pipeline: _hold(work(pipeline), pipeline))
        if self._journal is not None:
            self._journal.record(lambda pipeline: list(work(pipeline)))
            self._journal.count_block(self._wrapped.frame - frame_before, block_bytes)
        return held

    def _renew_journal(self, pipeline: Pipeline) -> None:
        if self._journal is not None and self._journal.is_due(pipeline.frames_since_gap()):
            self._journal.start_from(pipeline.handover())

    def _give_out(self, held: list[_HeldResult]) -> Iterator[StepResult]:
        """Give each result with `run` and `frame` as they stood for it."""
        try:
            for result, run, frame in held:
                self.run = run
                self._frames_held = self._wrapped.frame - frame
                yield result
        finally:
            self._frames_held = 0

    def _news(self, now_ns: int) -> Iterator[StepResult]:
        message = self._pending_news
        if message is not None:
            self._pending_news = None
            yield source_news(self, "backend", "warning", message, "detection runs on the CPU", now_ns)

    # The other calls that change a pipeline

    @property
    def frame(self) -> int:
        """The number of the next frame to be judged."""
        return self._wrapped.frame - self._frames_held

    @frame.setter
    def frame(self, frame: int) -> None:
        self._change(lambda pipeline: setattr(pipeline, "frame", frame))

    def interrupt(self) -> None:
        self._change(Pipeline.interrupt)

    def relearn(self, channels: NDArray[np.bool_] | None = None) -> None:
        self._change(lambda pipeline: pipeline.relearn(channels))

    def restore(self, snapshot: Snapshot) -> str | None:
        return self._change(lambda pipeline: pipeline.restore(snapshot))

    def go_on_from(self, position: Position) -> None:
        self._change(lambda pipeline: pipeline.go_on_from(position))

    def adopt(self, standing: Iterable[Event], now_ns: int) -> list[Event]:
        events = list(standing)
        return self._change(lambda pipeline: pipeline.adopt(events, now_ns))

    def inherit(self, old: Handover, now_ns: int) -> tuple[list[Event], str | None]:
        return self._change(lambda pipeline: pipeline.inherit(old, now_ns))

    def become(self, twin: Handover) -> None:
        self._change(lambda pipeline: pipeline.become(twin))

    # The calls that change nothing

    def warmup(self) -> float:
        return self._call(Pipeline.warmup)

    def readiness(self) -> float:
        return self._call(Pipeline.readiness)

    def lag(self) -> int:
        return self._call(Pipeline.lag)

    def frames_since_gap(self) -> int | None:
        return self._call(Pipeline.frames_since_gap)

    def budget(self) -> dict[str, Any] | None:
        return self._call(Pipeline.budget)

    def smallest_step(self) -> SmallestStep | None:
        return self._call(Pipeline.smallest_step)

    def degraded(self) -> NDArray[np.intp]:
        return self._call(Pipeline.degraded)

    def diagnostics(self) -> list[dict[str, Any]]:
        return self._call(Pipeline.diagnostics)

    def snapshot(self) -> Snapshot:
        return self._call(Pipeline.snapshot)

    def position(self) -> Position:
        return self._call(Pipeline.position)

    def handover(self) -> Handover:
        return self._call(Pipeline.handover)


def _hold(results: Iterator[StepResult], pipeline: Pipeline) -> list[_HeldResult]:
    return [_HeldResult(result, pipeline.run, pipeline.frame) for result in results]


def _describe(error: Exception) -> str:
    """The failure of a GPU in words."""
    what = "ran out of memory" if isinstance(error, MemoryError) else "failed"
    one_line = " ".join(str(error).split())
    return f"the GPU {what} ({one_line[:_LONGEST_ERROR_CHARS] or type(error).__name__})"
