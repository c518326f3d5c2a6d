"""The five layers of one source, wired together, and the orders that concern them all."""

from dataclasses import dataclass

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.state import allocate, part, stored
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend
from tailwatch.kernels.weibull import NO_PEAK

from . import findings, statistics
from .budget import Caution
from .days import PastDays, Routines
from .expectation import WINDOW_TICKS, Expectation
from .findings import LEVEL, SCORE
from .groups import Flanks, Group, NoGroup, OtherSensors
from .holding import Holding, Home
from .incidents import Incidents
from .memory import Memory
from .notices import Announcer
from .scoring import Scoring
from .thresholds import Grouping, Thresholds
from .usable import UsableChannels


@dataclass
class OpenTick:
    """What the frames of the open tick have shown so far. The last axis runs over the channels."""

    strength: Array = stored("strength")
    """Statistics x channels: each sudden statistic's highest."""
    score: Array = stored("score")
    """The highest of a flag, or 0."""
    level: Array = stored("level")


@dataclass
class LayersState:
    """All that the layers have learnt."""

    usable: UsableChannels = part("usable.")
    expectation: Expectation = part("expectation.")
    group: Group = part("group.")
    frame_routines: Routines | None = part("frame_routines.")
    tick_routines: Routines | None = part("tick_routines.")
    past_days: PastDays | None = part("days.")
    memory: Memory | None = part("memory.")
    open_tick: OpenTick = part("tick.")
    thresholds: Thresholds = part("thresholds.")
    next_fit_tick: int = stored("next_fit", channel_axis=None)
    caution: Caution = part("caution.")
    scoring: Scoring = part("scoring.")
    incidents: Incidents = part("episodes.")
    may_drift: Array = stored("may_drift")
    """After a gap, whether each channel's new level is taken as normal."""
    standing: Array = stored("standing")
    """The findings of the last tick, which stand for each frame until the next."""
    echo: Array = stored("echo")
    """Those of the last frame's own flags. They stand for one more frame, so that a lone spike raises an alarm."""
    announcer: Announcer = part()


def _group_type(layout: Layout) -> type[Group]:
    if statistics.is_cable(layout):
        return Flanks
    return OtherSensors if statistics.is_few(layout) and layout.channels > 1 else NoGroup


class Layers:
    """`FrameJudge` and `TickJudge` take the stream through these parts.

    `sizes`, `resolution`, `expected`, `sudden_thresholds` and `is_ready` stand still from one tick's end to the next.
    The truth values that begin with `any_` and `all_` are on the host, and spare a quiet site most of the work.
    """

    def __init__(self, backend: Backend, layout: Layout, min_change: Array, may_relearn: Array) -> None:
        xp = backend.xp
        channels = layout.channels
        is_few = statistics.is_few(layout)
        self.xp = xp
        self.is_cable = statistics.is_cable(layout)
        self.may_relearn = may_relearn
        self.statistics = statistics.statistics_for(layout)
        self.grouping = Grouping(xp, channels, self.is_cable)

        self.usable = UsableChannels(xp, channels)
        self.expectation = Expectation(xp, channels)
        self.group = _group_type(layout)(xp, self.expectation, channels)
        self.memory = Memory(backend, channels) if statistics.is_searched(layout) else None
        self.thresholds = Thresholds(xp, self.statistics, self.grouping)
        self.caution = Caution()
        self.scoring = Scoring(xp, self.statistics, self.expectation, self.thresholds, self.caution, min_change)
        holding = Holding(xp, self.expectation, self.group, self.scoring, allocate(Home, xp, channels))
        self.incidents = Incidents(xp, holding, self.expectation, self.group, self.caution, self.is_cable)
        self.episodes = self.incidents.episodes
        self.announcer = Announcer(backend, self.statistics, self.grouping, channels)

        sudden = len(self.scoring.sudden.statistics)
        self.state = LayersState(
            usable=self.usable,
            expectation=self.expectation,
            group=self.group,
            frame_routines=Routines(xp, sudden, channels) if is_few else None,
            tick_routines=Routines(xp, len(self.statistics) - sudden, channels) if is_few else None,
            past_days=PastDays(xp, channels) if is_few else None,
            memory=self.memory,
            open_tick=OpenTick(xp.full((sudden, channels), NO_PEAK), xp.zeros(channels), xp.zeros(channels)),
            thresholds=self.thresholds,
            next_fit_tick=0,
            caution=self.caution,
            scoring=self.scoring,
            incidents=self.incidents,
            may_drift=may_relearn.copy(),
            standing=findings.blank(xp, channels),
            echo=findings.blank(xp, channels),
            announcer=self.announcer,
        )
        self.fits = 0
        """How often the thresholds have changed, for whoever keeps something that follows from them."""
        self.on_restore()

    def on_restore(self) -> None:
        """Work out anew what follows from the state."""
        state = self.state
        self.any_sudden = bool(state.open_tick.score.any())
        self.any_echo = bool(state.echo[LEVEL].any())
        self.any_standing = bool(state.standing[LEVEL].any())
        self.all_ready = False
        self.fits += 1
        self.scoring.refresh()
        self.prepare_tick()

    def prepare_tick(self) -> None:
        """Work out what stands still until the next tick has ended."""
        own = self.expectation.state
        self.sizes = self.xp.stack([own.swing, own.distance, self.group.size()])
        self.resolution = self.usable.known_resolution()
        self.expected = self.expectation.recent()
        self.sudden_thresholds = self.scoring.thresholds(self.scoring.sudden)[:, None]
        if not self.all_ready:
            self.is_ready = own.ticks_learnt >= WINDOW_TICKS
            self.all_ready = bool(self.is_ready.all())

    def start(self, rows: Array, channels: Array) -> None:
        """Begin anew in the marked channels, with these frames x channels."""
        self.expectation.start(rows, channels, self.usable.known_resolution())
        self.group.start(channels)
        self.all_ready = False

    def fit(self, interval_frames: float, tick: int) -> None:
        """Fit the thresholds anew, for a budget of one alarm in so many frames."""
        self.group.refit()
        self.prepare_tick()
        self.thresholds.fit(self.sizes, self.resolution, interval_frames, tick)
        self.scoring.refresh()
        self.fits += 1

    def smallest_step(self) -> Array:
        """For each channel, the smallest lasting step that would be flagged now. It is infinite if none would."""
        step = self.scoring.smallest_step(self.sizes, self.resolution)
        return self.xp.where(self.is_ready, step, self.xp.inf)

    def accept(self, channels: Array) -> None:
        """At a tick's end, take what the marked channels do as normal."""
        xp = self.xp
        state = self.state
        self.thresholds.rescale(self.incidents.accept(channels, self.resolution))
        state.standing[:] = xp.where(channels, findings.blank(xp, len(channels)), state.standing)
        state.next_fit_tick = 0

    def relearn(self, channels: Array) -> None:
        """At any frame, take what the marked channels do as normal."""
        state = self.state
        self.accept(channels)
        for flags in (state.open_tick.score, state.open_tick.level, state.echo[LEVEL]):
            flags *= ~channels
        self.on_restore()

    def note_gap(self, open_frames: int, is_alarmed: Array) -> None:
        """Frames were lost after so many of the open tick."""
        state = self.state
        self.usable.note_gap(open_frames)
        if self.memory:
            self.memory.note_gap()
        state.may_drift[:] = self.may_relearn & ~is_alarmed
        state.standing[SCORE] = self.xp.where(state.standing[LEVEL] > 0, state.standing[SCORE], self.xp.nan)
