"""On a cable: puts all points on one scale, takes out what they have in common, and adds the neighbours."""

import math

from tailwatch.kernels.arrays import TINY, Array, Namespace

from .members import CHEAP, LEVELS, NEIGHBOURS, TICK, trend_of

_SAMPLE = 128  # points from which the common part is found
_NEAR = 8  # points
_LEVELS = len(LEVELS)
_HABIT = 64  # spans over which a point's scale is learnt


class Cable:
    """A point has a scale for its spikes and for each level, before the common part is taken out and after."""

    def __init__(self, xp: Namespace, channels: int) -> None:
        self._xp, self._sample, sized = xp, slice(None, None, -(-channels // _SAMPLE)), CHEAP[: 1 + _LEVELS]
        self._scales, self._counts = xp.zeros((2, len(sized), channels)), xp.zeros((len(sized), channels))
        self.units = xp.full(self._scales.shape, xp.nan)  # the scales with their floors
        self._most = xp.asarray([[max(_HABIT * member.span / TICK, 512)] for member in sized])
        self._white = xp.asarray([[0.5 / math.sqrt(member.span)] for member in sized])
        self._limit_rows = [(CHEAP + NEIGHBOURS).index(member._replace(width=1)) for member in NEIGHBOURS]

    def arrays(self) -> dict[str, Array]:
        """All of the state."""
        return {"cable.scales": self._scales, "cable.counts": self._counts, "cable.units": self.units}

    def _quartiles(self, rows: Array, held: Array | None) -> Array:
        """Of each row, over the points that are in no alarm unless most are. 0 if there are few."""
        xp, sample = self._xp, rows[:, self._sample]
        if held is not None:
            some = held[self._sample]
            sample = xp.where(some & (2 * some.sum() < len(some)), xp.nan, sample)
        ordered, count = xp.sort(sample, axis=1), (~xp.isnan(sample)).sum(axis=1)  # NaN sorts last
        found = ordered[xp.arange(len(rows)), count * xp.arange(1, 4)[:, None] // 4]
        return xp.where(count >= 8, found, 0.0)

    def spikes(self, surprises: Array, held: Array | None) -> tuple[Array, Array]:
        """For some frames: the size of each point's own, and how far three quarters of the cable went one way."""
        xp, scaled = self._xp, surprises / self.units[0, 0]
        low, middle, high = self._quartiles(scaled, held)
        scaled -= middle[:, None]
        scaled *= self.units[0, 0] / self.units[1, 0]
        return xp.abs(scaled, out=scaled), xp.maximum(low, -high)

    def trends(self, signed: Array, held: Array | None) -> tuple[Array, Array, Array]:
        """Each point's own part of the rows of `TRENDS`, and their lower and upper quartiles along the cable."""
        own = signed.copy()
        own[:_LEVELS] /= self.units[0, 1:]
        low, middle, high = self._quartiles(own, held)[:, :, None]
        own -= middle
        own[:_LEVELS] *= self.units[0, 1:] / self.units[1, 1:]
        return own, low, high

    def drift(self, pull: Array, held: Array) -> Array:
        """What each point's levels would have done if it had followed the others."""
        common = self._quartiles((pull / self.units[0, 1:]).reshape(2 * _LEVELS, -1), held)[1]
        return self._xp.nan_to_num(common.reshape(2, _LEVELS, 1) * self.units[0, 1:])

    def neighbours(self, own: Array, limits: Array) -> Array:
        """The rows of `NEIGHBOURS`. A mean leaves out what fewer points show already, and counts only at the
        points that have a part in it. So a narrow event keeps its place.
        """
        xp, rows = self._xp, self._xp.empty((len(NEIGHBOURS), own.shape[1]))
        shown = xp.zeros(own.shape, dtype=xp.bool_)
        for number, (member, place) in enumerate(zip(NEIGHBOURS, self._limit_rows, strict=True)):
            mean = values = own[trend := trend_of(member)]
            if half := member.width // 2:
                shown[trend] |= xp.abs(values) > limits[place]
                sums = xp.zeros(len(values) + member.width)
                sums[half + 1 : -half] = xp.where(shown[trend] | xp.isnan(values), 0.0, values)
                sums = xp.cumsum(sums)
                mean = (sums[member.width :] - sums[: -member.width]) / member.width
            size = xp.minimum(xp.abs(mean), 2 * values * xp.sign(mean))
            rows[number] = xp.maximum(size * (mean > 0) if member.is_ratio else size, 0.0)
            shown[trend] |= rows[number] > limits[len(CHEAP) + number]
        return rows

    def grown(self, flagged: Array, unusual: Array) -> Array:
        """The flagged points, and all that a chain of nearby unusual points joins to them."""
        xp, places = self._xp, self._xp.flatnonzero(flagged | unusual)
        chain = xp.cumsum(xp.diff(places, prepend=places[:1]) > _NEAR)
        lit, out = xp.zeros(len(places) + 1, dtype=xp.bool_), flagged.copy()
        lit[chain[flagged[places]]] = True
        out[places[lit[chain]]] = True
        return out

    def learn(self, raw: Array, own: Array, quiet: Array, jitter: Array, grain: Array) -> None:
        """From the sizes of spikes and levels, before and after. `jitter` is the usual change from frame to frame."""
        xp, (before, after) = self._xp, self._scales
        sizes = xp.stack([raw, xp.where(xp.isnan(own), raw, own * self.units[1])])
        sizes = xp.where(self._counts >= 8, xp.minimum(sizes, 4 * self.units), sizes)
        learns = quiet & ~xp.isnan(raw)
        self._counts += learns
        self._scales += xp.where(learns, sizes - self._scales, 0.0) / xp.minimum(
            xp.maximum(self._counts, 1), self._most
        )
        # Few ticks say little of a slow member, which cannot be calmer than it would be in white noise.
        self.units[0], self.units[1] = (
            xp.maximum(before, self._white * jitter),
            xp.maximum(after, self._white * after[0]),
        )
        self.units[:] = xp.where(self._counts > 0, xp.maximum(self.units, grain / 4 + TINY), xp.nan)

    def widen(self, channels: Array, factor: Array) -> None:
        """Their noise has changed for good."""
        self._scales[:, :, channels] *= factor
        self.units[:, :, channels] *= factor
