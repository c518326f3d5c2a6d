"""Layer 2: what does the channel's group do? A point has its flanks along the cable, and a sensor has the others.

Sun, weather and traffic move a whole group, so what is left after a regression on it shows a local fault.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from tailwatch.agent.core.state import part, stored
from tailwatch.kernels import averages, regression, spatial
from tailwatch.kernels.arrays import TINY, Array, Namespace

from .expectation import CAP_SIZES, SIZE_TICKS, SLOW, Expectation, least_size, push
from .usable import Tick

FIRST_APART_SIZE = 0.4
"""The size that a residual starts with, in usual distances: what the mean of a tick leaves of white noise."""

_WINDOW_TICKS = 8  # a passing vehicle fills under a quarter of them at 4 Hz, and digging fills all
_SETTLED_TICKS = 4
_REGRESSION_TICKS = 512  # as long as the slow level, from which deviations are counted
_LEAST_SIZE = 1 / 3  # of the floor of a reading's sizes, for the same reason

_NEARBY_POINTS = 27  # whose size stands in for that of a point which has happened to be still
_FLANK_RIDGE = 0.02  # times the square of the size: flanks that move less than that explain nothing
_FLANK_DOUBT_TICKS = 8  # a young regression has a ridge of the whole size, which halves in so many ticks

_SENSOR_AGE_TICKS = 32  # before which the regression is too rough for its residuals to be learnt from
_SENSOR_RIDGE_SHARE = 0.005  # from the search, like the next
_SENSOR_DOUBT_TICKS = 1.5
_SENSOR_RIDGE = 1e-3  # keeps a sensor that has never moved from making the equations singular


@dataclass
class ApartState:
    """What the group has not explained. Each array has one entry for each channel, unless it says otherwise."""

    recent: Array = stored("recent")
    """Ticks x channels, oldest first."""
    normal: Array = stored("normal")
    """It is 0, but for a change that has lasted."""
    size: Array = stored("size")
    swing: Array = stored("swing")
    """Its usual change from tick to tick."""


class Group(ABC):
    """A tick is `push`ed, gives its `residual`, and is then `learn`t."""

    def __init__(self, xp: Namespace, expectation: Expectation, channels: int) -> None:
        self._xp = xp
        self._expectation = expectation
        self.apart = ApartState(
            recent=xp.zeros((_WINDOW_TICKS, channels)),
            normal=xp.zeros(channels),
            size=xp.full(channels, TINY),
            swing=xp.full(channels, TINY),
        )

    @abstractmethod
    def _unexplained(self, deviations: Array) -> Array:
        """What the group does not explain of each channel's deviation from its slow level."""

    @abstractmethod
    def _learn_relation(self, tick: Tick, channels: Array) -> None:
        """Learn from the tick how the marked channels move with their groups."""

    def refit(self) -> None:  # noqa: B027 (a hook that a group may do without)
        """Work out anew whatever is too costly for every tick."""

    def size(self) -> Array:
        """The usual size of the residual."""
        return self.apart.size

    def own_changes(self, changes: Array) -> Array:
        """As much of each change between frames as the group does not explain."""
        return changes

    def start(self, channels: Array) -> None:
        """Begin anew in the marked channels, whose own expectation has just been started."""
        apart = self.apart
        first_size = FIRST_APART_SIZE * self._expectation.state.distance
        apart.size[:] = self._xp.where(channels, first_size, apart.size)
        apart.swing[:] = self._xp.where(channels, first_size, apart.swing)
        self.return_to(channels, 0.0)

    def push(self, channels: Array) -> None:
        """Take in the latest tick of the marked channels. The others count as being where they usually are."""
        expectation = self._expectation
        deviations = self._xp.where(channels, expectation.latest - expectation.state.levels[SLOW], 0.0)
        push(self._xp, self.apart.recent, self._unexplained(deviations), channels)

    def residual(self, normal: Array) -> Array:
        """How far three quarters of the latest ticks have lain from `normal`."""
        return averages.sustained(self._xp, self.apart.recent - normal)

    def wandering_share(self) -> Array:
        """How much of the residual's variance is drift, and not noise."""
        return averages.wandering_share(self._xp, self.apart.swing, self.apart.size)

    def learn(self, tick: Tick, channels: Array, is_quiet: Array, resolution: Array) -> None:
        """Learn the tick in the marked channels. Only quiet ones teach the regression."""
        xp = self._xp
        apart = self.apart
        age = self._expectation.state.ticks_learnt
        least = _LEAST_SIZE * least_size(xp, self._expectation.normal, resolution)
        latest = apart.recent[-1]
        for size, measured in ((apart.size, latest - apart.normal), (apart.swing, latest - apart.recent[-2])):
            capped = xp.minimum(xp.abs(measured), CAP_SIZES * size)
            size[:] = xp.where(channels, xp.maximum(averages.followed(xp, size, capped, age, SIZE_TICKS), least), size)
        # What has lasted fades out of the residual as the slow level takes it in.
        apart.normal *= 1 - (channels & is_quiet) / _REGRESSION_TICKS
        self._learn_relation(tick, channels & is_quiet)

    def settle(self, channels: Array) -> None:
        """Take what is unexplained at present as normal."""
        self.return_to(channels, self.apart.recent[-_SETTLED_TICKS:].mean(axis=0))

    def return_to(self, channels: Array, normal: float | Array) -> None:
        """Take this as normal, and as what the latest ticks have shown."""
        apart = self.apart
        apart.normal[:] = self._xp.where(channels, normal, apart.normal)
        apart.recent[:] = self._xp.where(channels, normal, apart.recent)


class NoGroup(Group):
    """For a single sensor, or more than can each be compared with all others. Nothing is ever apart."""

    def __init__(self, xp: Namespace, expectation: Expectation, channels: int) -> None:
        super().__init__(xp, expectation, channels)
        self.state = self.apart  # so that a source which gains a second sensor keeps what it has learnt

    def _unexplained(self, deviations: Array) -> Array:
        return 0.0 * deviations

    def _learn_relation(self, tick: Tick, channels: Array) -> None:
        """There is none."""

    def push(self, channels: Array) -> None:
        """There is nothing to take in."""

    def residual(self, normal: Array) -> Array:
        return self.apart.normal

    def learn(self, tick: Tick, channels: Array, is_quiet: Array, resolution: Array) -> None:
        """There is nothing to learn."""


@dataclass
class FlanksState:
    """Each array has a column for each point."""

    apart: ApartState = part()
    moments: Array = stored("moments")
    nearby_size: Array = stored("nearby_size")


class Flanks(Group):
    """Each place of a cable against the points on its left and on its right."""

    def __init__(self, xp: Namespace, expectation: Expectation, channels: int) -> None:
        super().__init__(xp, expectation, channels)
        self.state = FlanksState(self.apart, xp.zeros((regression.FLANK_MOMENTS, channels)), xp.zeros(channels))
        self._places = xp.zeros((3, channels))  # those of the latest tick

    def size(self) -> Array:
        return self._xp.maximum(self.apart.size, self.state.nearby_size)

    def start(self, channels: Array) -> None:
        super().start(channels)
        self.state.moments *= ~channels
        self.state.nearby_size *= ~channels

    def refit(self) -> None:
        self.state.nearby_size[:] = spatial.median_across(self._xp, self.apart.size, _NEARBY_POINTS)

    def _unexplained(self, deviations: Array) -> Array:
        self._places = regression.centres_and_flanks(self._xp, deviations)
        doubt = _FLANK_DOUBT_TICKS / (self._expectation.state.ticks_learnt + _FLANK_DOUBT_TICKS)
        ridge = (_FLANK_RIDGE + doubt) * self.apart.size**2
        return regression.beyond_flanks(self._places, self.state.moments, ridge)

    def _learn_relation(self, tick: Tick, channels: Array) -> None:
        xp = self._xp
        moments = self.state.moments
        age = self._expectation.state.ticks_learnt
        learnt = averages.followed(xp, moments, regression.flank_moments(xp, self._places), age, _REGRESSION_TICKS)
        moments[:] = xp.where(channels, learnt, moments)


@dataclass
class OtherSensorsState:
    """The matrices are 2 x sensors x sensors: first for changes between frames, and then for deviations."""

    apart: ApartState = part()
    products: Array = stored("products", channel_axis=None)
    weights: Array = stored("weights", channel_axis=None)
    ticks_learnt: int = stored("ticks", channel_axis=None)


class OtherSensors(Group):
    """Each of a few sensors against all the others."""

    def __init__(self, xp: Namespace, expectation: Expectation, channels: int) -> None:
        super().__init__(xp, expectation, channels)
        unrelated = xp.stack([xp.eye(channels), xp.eye(channels)])
        self.state = OtherSensorsState(self.apart, 0.0 * unrelated, unrelated, ticks_learnt=0)

    def own_changes(self, changes: Array) -> Array:
        """A sensor that has not moved is not to blame for staying behind, so it is never more than its own change."""
        xp = self._xp
        change_weights, _ = self.state.weights
        unexplained = xp.where(xp.isnan(changes), 0.0, changes) @ change_weights
        return averages.nearer_zero(xp, changes, unexplained)

    def residual(self, normal: Array) -> Array:
        residual = super().residual(normal)
        return residual if self.state.ticks_learnt >= _SENSOR_AGE_TICKS else residual * self._xp.nan

    def _unexplained(self, deviations: Array) -> Array:
        _, deviation_weights = self.state.weights
        return deviations @ deviation_weights

    def _learn_relation(self, tick: Tick, channels: Array) -> None:
        xp = self._xp
        state = self.state
        # One sensor in an episode would teach all the others a wrong relation.
        if not bool(channels.any() & (channels == tick.is_judged).all()):
            return
        own = self._expectation.state
        changes = xp.where(channels, tick.changes, 0.0)
        deviations = xp.where(channels, tick.values - self._expectation.normal, 0.0)
        products = [
            regression.robust_products(xp, changes, own.swing),
            regression.robust_products(xp, deviations, own.distance),
        ]
        state.ticks_learnt += 1
        state.products += (xp.stack(products) - state.products) / min(state.ticks_learnt, _REGRESSION_TICKS)

    def refit(self) -> None:
        state = self.state
        own = self._expectation.state
        ridge = _SENSOR_RIDGE + _SENSOR_DOUBT_TICKS / max(state.ticks_learnt, 1)
        for row, sizes in enumerate((own.swing, own.distance)):
            products = state.products[row]
            state.weights[row] = regression.residual_weights(self._xp, products, sizes, _SENSOR_RIDGE_SHARE, ridge)
