"""Takes a full tick through the layers: it is measured, then judged, and then learnt."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tailwatch.agent.core.verdict import Notice
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.weibull import NO_PEAK

from .episodes import Phase
from .expectation import WINDOW_TICKS, Summary
from .findings import CHANGE, LEVEL, ROW, SCORE
from .incidents import Flags, Outcome
from .layers import Layers
from .statistics import GROUP, Measured, Residual
from .thresholds import Activity
from .ticks import TICK_FRAMES
from .usable import Tick

# Thresholds are fitted anew each time the history has grown by a sixteenth, within these bounds.
_FIT_SHARE = 16
_SOONEST_FIT_TICKS = 2
_LATEST_FIT_TICKS = 16
_SENSITIVITY_AGE_TICKS = 128  # before which a channel's thresholds are too rough for their course to mean anything


class Terms(NamedTuple):
    """Where the stream stands, and what the options come to at its pace."""

    number: int
    elapsed_s: float
    tick_s: float
    is_armed: bool
    interval_frames: float
    """The budget allows one false alarm in so many."""
    patience_ticks: Array
    """For each channel, `relearn_after`."""


@dataclass
class TickFindings:
    """What a tick has come to, beside the findings that now stand."""

    is_new_event: Array | None = None
    """It is `None` if there is neither an episode nor a flag."""
    notices: list[Notice] = field(default_factory=list)


class TickJudge:
    """`judge` does all of it. A rehearsal takes the steps that it needs one by one."""

    def __init__(self, layers: Layers) -> None:
        xp = layers.xp
        slow = layers.scoring.slow
        self._layers = layers
        self._xp = xp
        self._echo_ticks = slow.column([float(statistic.echo_ticks) for statistic in slow.statistics])
        self._has_long_echo = self._echo_ticks > WINDOW_TICKS
        self._is_step = slow.among(Residual.STEP)
        self._is_step_row = layers.scoring.all.among(Residual.STEP)[:, 0]
        self._nowhere = xp.zeros(layers.grouping.groups, dtype=xp.bool_)
        self._unknown = xp.full(len(layers.may_relearn), xp.nan)

    def judge(self, terms: Terms) -> TickFindings:
        """Judge the tick that has just been filled, and learn it."""
        layers = self._layers
        result = TickFindings()
        tick, summary = self.begin(result.notices)
        is_judged = tick.is_judged if layers.all_ready else tick.is_judged & layers.is_ready
        measured = self.measure(is_judged, self._against_the_past(is_judged, terms))
        is_echo = self._echoes()
        outcome = self._flag(measured, is_echo, is_judged, terms)
        if outcome is not None:
            self._let_stand(outcome, is_judged, terms, result)

        # A span that is longer than a block can wait would teach the event after all.
        strength = self.take_strengths(self._xp.where(is_echo & self._has_long_echo, NO_PEAK, measured.strength))
        result.notices += self._learn_peaks(strength, outcome, terms)
        self.learn(tick, summary)
        layers.caution.pass_tick(terms.interval_frames)
        if terms.number >= layers.state.next_fit_tick:
            result.notices += self._fit(terms)
        layers.prepare_tick()
        return result

    # Measuring

    def begin(self, notices: list[Notice]) -> tuple[Tick, Summary]:
        """Close the tick in layer 1, and make it the latest of layer 2."""
        layers = self._layers
        expectation = layers.expectation
        tick = layers.usable.close_tick()
        if not layers.all_ready:
            is_new = tick.is_judged & (expectation.state.ticks_learnt == 0)
            if bool(is_new.any()):
                layers.start(tick.values, is_new)
        summary = expectation.summarise(tick)
        if tick.is_first_after_gap is not None:
            notices += self._bridge_gap(tick.is_first_after_gap & layers.is_ready, summary.level)
        expectation.push(summary, tick.is_judged)
        layers.group.push(tick.is_judged)
        return tick, summary

    def _bridge_gap(self, channels: Array, level: Array) -> list[Notice]:
        """These channels have had their first tick since a gap. Where they are now is normal, if it may be."""
        xp = self._xp
        layers = self._layers
        state = layers.state
        is_free = channels & state.may_drift & ~layers.episodes.is_standing()
        state.may_drift[:] = xp.where(channels, layers.may_relearn, state.may_drift)
        change = level - layers.expectation.normal
        has_moved = is_free & (xp.abs(change) > layers.smallest_step())
        layers.expectation.jump_to(is_free, level)
        layers.expectation.forget_slow_levels(has_moved)
        layers.episodes.state.ticks_since_flag *= ~is_free  # one tick gives a rough level, which must raise nothing
        return layers.announcer.gap(has_moved, change)

    def _against_the_past(self, is_judged: Array, terms: Terms) -> dict[Residual, Array]:
        """The residuals that only a few sensors have. `memory` is left with its shapes' scores."""
        xp = self._xp
        layers = self._layers
        residuals = {}
        if layers.state.past_days:
            level = xp.where(is_judged, layers.expectation.present(), xp.nan)
            residuals[Residual.DAILY] = layers.state.past_days.residual(level, terms.elapsed_s, terms.tick_s)
        if layers.memory:
            distances = layers.memory.shape_distances(terms.number * TICK_FRAMES)
            highest = xp.fmax(distances, NO_PEAK).max(axis=0)
            residuals[Residual.SHAPE] = xp.where(highest >= 0, highest, xp.nan)
            # These scores only rank frames. A threshold moves with every alarm, and the usual peak does not.
            usual = layers.scoring.usual_shape(layers.sizes)
            distances /= xp.where(usual < xp.inf, distances + usual, xp.nan)
        return residuals

    def measure(self, is_judged: Array, against_the_past: dict[Residual, Array]) -> Measured:
        """The strengths of the tick's own statistics."""
        layers = self._layers
        expectation = layers.expectation
        residuals = {
            **expectation.residuals(expectation.normal, expectation.state.swing, layers.resolution),
            **expectation.trends(layers.episodes.is_in(Phase.QUIET)),
            **dict.fromkeys(GROUP, layers.group.residual(layers.group.apart.normal)),
            **dict.fromkeys((Residual.DAILY, Residual.SHAPE), self._unknown),
            **against_the_past,
        }
        mask = None if bool(is_judged.all()) else is_judged
        return layers.scoring.slow.measure(residuals, layers.sizes, mask, layers.usable.fibre_points)

    def _echoes(self) -> Array:
        """Statistics x channels: where an event that has been dealt with still lies in the statistic's span."""
        episodes = self._layers.episodes
        is_echo = episodes.state.ticks_since_flag < self._echo_ticks
        if episodes.any_open:
            is_echo |= ~self._is_step & (episodes.is_in(Phase.RECOVERING) & episodes.state.has_lasted)
        return is_echo

    # Judging

    def _scores(self, measured: Measured, is_echo: Array, terms: Terms) -> Array:
        layers = self._layers
        scoring = layers.scoring
        scores = measured.strength / (scoring.thresholds(scoring.slow) if terms.is_armed else self._xp.nan)
        any_over = bool((scores > 1).any())
        routine = None
        if layers.state.tick_routines:
            magnitudes = (measured.strength * measured.size)[:, None]
            routine = layers.state.tick_routines.follow(magnitudes, np.array([terms.elapsed_s]), any_over)
        scoring.rearm(scores)
        if not any_over:
            return scores
        routine = None if routine is None else routine[:, 0]
        is_quiet = layers.episodes.is_in(Phase.QUIET)
        return scoring.only_news(scores, measured, layers.resolution, routine, is_echo, is_quiet)

    def _flag(self, measured: Measured, is_echo: Array, is_judged: Array, terms: Terms) -> Outcome | None:
        """Take the tick's flags through layer 5. It gives `None` if there is neither a flag nor an episode."""
        xp = self._xp
        layers = self._layers
        state = layers.state
        scoring = layers.scoring
        episodes = layers.episodes
        scores = self._scores(measured, is_echo, terms)
        score = xp.fmax(scores, -1.0).max(axis=0)
        if not (episodes.any_open or layers.any_sudden or layers.any_standing or float(score.max()) > 1):
            state.standing[SCORE] = xp.where(score >= 0, score, xp.nan)
            episodes.pass_quiet_tick()
            return None

        changes = scoring.changes(scoring.slow, measured, layers.expectation.normal)
        amounts = scoring.amounts(scoring.slow, measured)
        slow = scoring.strongest(scoring.slow, scores, changes, amounts, layers.resolution)
        is_step = (slow[LEVEL] > 0) & self._is_step_row.take(slow[ROW].astype(xp.int64))
        flags = Flags(slow, state.open_tick.score, state.open_tick.level, is_step)

        holding = layers.incidents.holding
        held = holding.test(episodes, layers.sizes, layers.resolution, is_judged, layers.usable.fibre_points)
        return layers.incidents.advance(flags, held, is_judged, terms.patience_ticks, terms.number)

    def _let_stand(self, outcome: Outcome, is_judged: Array, terms: Terms, result: TickFindings) -> None:
        """Set the findings that stand until the next tick, and accept what has lasted long enough."""
        xp = self._xp
        layers = self._layers
        standing = layers.state.standing
        is_unheard = ~is_judged & (standing[LEVEL] > 0)  # a flag outlasts missing readings
        standing[CHANGE] = xp.nan
        standing[:] = xp.where(is_unheard, standing, outcome.standing)

        result.is_new_event = outcome.is_new_event
        if bool(outcome.has_ended.any()):
            is_absorbed = layers.incidents.is_absorbed(outcome, layers.smallest_step())
            result.notices += layers.announcer.absorbed(is_absorbed, outcome.change)
        if bool(outcome.is_overdue.any()):
            age_ticks = layers.episodes.state.age_ticks
            result.notices += layers.announcer.lasting(outcome.is_overdue, outcome.change, age_ticks, terms.tick_s)
            layers.accept(outcome.is_overdue)
        layers.any_standing = bool(standing[LEVEL].any())

    # Learning

    def take_strengths(self, slow_strength: Array) -> Array:
        """All statistics x channels of the tick that has ended, whose frames are then forgotten."""
        layers = self._layers
        open_tick = layers.state.open_tick
        strength = self._xp.concatenate([open_tick.strength, self._xp.fmax(slow_strength, NO_PEAK)])
        open_tick.strength[:] = NO_PEAK
        if layers.any_sudden:
            open_tick.score[:] = 0.0
            open_tick.level[:] = 0.0
            layers.any_sudden = False
        return strength

    def activity(self, outcome: Outcome | None) -> Activity:
        """What layer 5 says of each group of channels that share their thresholds."""
        episodes = self._layers.episodes
        highest = self._layers.grouping.highest
        ticks_since_flag = -highest(-episodes.state.ticks_since_flag)
        if outcome is None:
            return Activity(self._nowhere, self._nowhere, ticks_since_flag, self._nowhere)
        is_in_episode = highest(~episodes.is_in(Phase.QUIET))
        has_ended = (highest(outcome.has_ended) & ~is_in_episode) | highest(outcome.is_overdue)
        return Activity(is_in_episode, has_ended, ticks_since_flag, highest(self._layers.incidents.teaches_nothing()))

    def _learn_peaks(self, strength: Array, outcome: Outcome | None, terms: Terms) -> list[Notice]:
        layers = self._layers
        thresholds = layers.thresholds
        activity = self.activity(outcome)
        weights = thresholds.weights(layers.sizes)
        learnt = thresholds.gather(strength, weights, activity, terms.number, at_once=False)
        if not terms.is_armed:
            thresholds.trust_until(terms.number)
        if outcome is not None and learnt.of_episodes is not None:
            highest = layers.grouping.highest
            limits = highest(layers.scoring.thresholds(layers.scoring.all)) * weights
            layers.announcer.note_alarms(learnt.of_episodes, limits, highest(outcome.change[LEVEL]))
            layers.state.next_fit_tick = terms.number
        return layers.announcer.habits_formed(
            learnt, activity.ticks_since_flag, to_unit=lambda: thresholds.group_sizes(layers.sizes) / weights
        )

    def learn(self, tick: Tick, summary: Summary) -> None:
        """Let layer 2 learn the tick."""
        layers = self._layers
        is_quiet = layers.episodes.is_in(Phase.QUIET)
        resolution = layers.usable.known_resolution()
        layers.expectation.learn(summary, tick.is_judged, is_quiet, resolution, layers.scoring.min_change)
        layers.group.learn(tick, tick.is_judged, is_quiet, resolution)

    def _fit(self, terms: Terms) -> list[Notice]:
        layers = self._layers
        layers.fit(terms.interval_frames, terms.number)
        wait_ticks = min(max(terms.number // _FIT_SHARE, _SOONEST_FIT_TICKS), _LATEST_FIT_TICKS)
        layers.state.next_fit_tick = terms.number + wait_ticks
        if not terms.is_armed:
            return []
        is_settled = (layers.expectation.state.ticks_learnt >= _SENSITIVITY_AGE_TICKS) & (layers.resolution > 0)
        return layers.announcer.sensitivity_lost(
            layers.smallest_step(), is_settled & layers.episodes.is_in(Phase.QUIET)
        )
