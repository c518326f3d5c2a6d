"""The cheap members: each channel's level and noise, averaged quickly and slowly."""

from tailwatch.kernels.arrays import TINY, Array, Namespace
from tailwatch.kernels.local import STEP_EVIDENCE
from tailwatch.kernels.profile import FLAT

from .members import LEVELS, TICK, TRENDS

_LEVELS = len(LEVELS)
_WORTH_KEEPING = 16  # ticks in an average
_SLOPE = 24  # ticks
_HABIT = 256  # ticks over which a channel's usual sizes are learnt


class Trends:
    """Rows are those of `TRENDS`. A tick is first `read`, and then `commit`ted as far as it was normal.

    Slow levels run a tick behind, so that the start of a step stays out of them. The first quick level is the mean of
    the last two ticks, and counts from what a steady slope makes usual.
    """

    def __init__(self, xp: Namespace, channels: int) -> None:
        self._xp = xp
        self._rates = xp.asarray([[[TICK / m.span] for m in TRENDS], [[TICK / m.against] for m in TRENDS]])
        self._input = xp.asarray([[first + member.is_ratio for member in TRENDS] for first in (0, 2)])
        self.averages = xp.zeros((2, len(TRENDS), channels))  # quick and slow. Levels count from the origin
        self.ticks, self._habit, self.changes, self._carry, self.origin = xp.zeros((5, channels))
        self._recent = xp.zeros(channels)  # as the first slow level, but never held
        self._before, self._slope = xp.zeros((2, channels))  # the last tick's level, and the first row's usual value
        self._fresh = xp.zeros((len(TRENDS), channels))  # the ticks in each row's averages
        self.sizes = xp.zeros((2, channels))  # the usual distance from the level, and from the reading before
        self._step = xp.full(channels, xp.inf)  # the smallest change
        self.grain = xp.full(channels, TINY)
        """The least change that means anything: the step of a coarse sensor, or else rounding."""

    def arrays(self) -> dict[str, Array]:
        """All of the state."""
        names = (
            "averages",
            "ticks",
            "_habit",
            "changes",
            "_carry",
            "origin",
            "_recent",
            "_before",
            "_slope",
            "_fresh",
            "sizes",
            "_step",
            "grain",
        )
        return {f"trends.{name.strip('_')}": getattr(self, name) for name in names}

    def surprises(self, rows: Array) -> Array:
        """For all rows but the first: the reading, less what the level and the reading before led one to expect."""
        away = rows - self._xp.where(self.ticks > 0, self.origin + self.averages[1, 0], self._xp.nan)
        return away[1:] - self._carry * away[:-1]

    def usual_surprise(self) -> Array:
        """Their mean size."""
        return self.sizes[1] * self._xp.sqrt((1 + self._carry) / 2)

    def measure(self, rows: Array) -> None:
        """Take the level and the noise of a tick, whose frames follow the first row."""
        xp, first = self._xp, self.ticks == 0
        if bool(first.any()):
            self.origin[:] = xp.where(first, xp.nan_to_num(xp.sort(rows, axis=0)[1]), self.origin)
        self._values, self._jumps = rows[1:] - self.origin, xp.abs(rows[1:] - rows[:-1])
        self.level, self._noise = trimmed(xp, self._values), trimmed(xp, self._jumps)
        self.present = ~xp.isnan(self.level + self._noise)
        self._before[:] = xp.where(first & self.present, self.level, self._before)
        moved = xp.where(self._jumps > FLAT * xp.abs(self.origin), self._jumps, xp.inf).min(axis=0)
        xp.minimum(self._step, moved, out=self._step)
        self.changes += moved < xp.inf

    def read(self) -> Array:
        """The signed statistics after that tick. NaN without readings."""
        xp, (quick, slow) = self._xp, self.averages
        self._pace = xp.maximum(self._rates, 1 / (self._fresh + 1))
        self._new = xp.stack([self.level, self._noise, self._before, self._noise])[self._input]
        quick = quick + self._pace[0] * (self._new[0] - quick)
        quick[0] = (self.level + self._before) / 2 - self._slope
        signed, floor = quick - slow, self.grain / 2 + 0.01 * slow[_LEVELS:]
        signed[1:_LEVELS] *= self._fresh[1:_LEVELS] * self._rates[0, 1:_LEVELS] >= 1
        self._first = signed[0]
        signed[_LEVELS:] = xp.log((quick[_LEVELS:] + floor) / (slow[_LEVELS:] + floor))
        return xp.where(self.present & (self.ticks > 0), signed, xp.nan)

    def pull(self) -> Array:
        """How far the tick's level lies from each quick and each slow average."""
        return self.level - self.averages[:, :_LEVELS]

    def jump(self) -> Array:
        """How far the last two ticks lie from the few before them, whatever those were."""
        return (self.level + self._before) / 2 - self._recent

    def shift(self, by: Array) -> None:
        """Move all that is known of each channel's level, in the middle of a tick."""
        self.origin += by
        self.level, self._values = self.level - by, self._values - by

    def settle(self, channels: Array) -> None:
        """The event has ended where these channels are now. The slowest averages keep their own view of that."""
        self.averages[:, :2, channels] = self._recent[channels] = self._before[channels] = self.level[channels]
        self._fresh[:2, channels], self._slope[channels] = 1, 0.0

    def commit(self, flagged: Array | None, drift: Array | None) -> None:
        """`flagged` has a row for each level, and one for whether anything sudden is.

        Slow averages stand still at and behind a flagged level, or all of them, and quick ones behind it. On a
        cable they follow the `drift` of the other points instead.
        """
        xp, slow = self._xp, self.averages[1]
        spread = xp.stack(
            [average(xp, xp.abs(self._values - xp.where(self.ticks, slow[0], self.level))), average(xp, self._jumps)]
        )
        change, learns = self._pace * (self._new - self.averages), self.present
        if flagged is not None:
            followed, levels, sudden = xp.zeros(change.shape), flagged[:-1], flagged[-1]
            if drift is not None:
                followed[:, :_LEVELS] = self._pace[:, :_LEVELS] * drift
            still, count = xp.zeros(change.shape, dtype=xp.bool_), xp.cumsum(levels, axis=0)
            still[0, :_LEVELS], still[1, :_LEVELS] = count > levels, count > 0
            still[1] |= sudden
            change = xp.where(still & (self._fresh >= _WORTH_KEEPING), followed, change)
            learns = learns & ~(sudden & (self._fresh[0] >= _WORTH_KEEPING))
        self.averages += xp.where(self.present, change, 0.0)
        self._recent += xp.where(self.present, self._pace[1, 0] * (self._before - self._recent), 0.0)
        self._slope += xp.where(learns & (self.ticks > 0), self._first / _SLOPE, 0.0)
        self._before[:] = xp.where(self.present, self.level, self._before)
        self.ticks += learns
        self._fresh += learns
        self._habit += learns
        self.sizes += xp.where(learns, (spread - self.sizes) / xp.clip(self._habit, 1, _HABIT), 0.0)
        self._carry[:] = xp.maximum(1 - (self.sizes[1] / (self.sizes[0] + TINY)) ** 2 / 2, 0.0)
        coarse = (self.changes >= STEP_EVIDENCE) & (self.sizes[1] < 0.999 * self._step)
        self.grain[:] = xp.where(coarse, self._step, 0.0) + FLAT * xp.abs(self.origin + slow[0]) + TINY

    def restart(self, channels: Array) -> None:
        """Take what these channels do from now on as normal."""
        for array in (self.ticks, self.averages[:, :_LEVELS], self._recent, self._slope, self._fresh[:_LEVELS]):
            array[..., channels] = 0
        self.averages[1, _LEVELS:][:, channels] = self.averages[0, _LEVELS][channels]
        self._fresh[_LEVELS:, channels] = _WORTH_KEEPING


def average(xp: Namespace, rows: Array) -> Array:
    """Of each column's readings, or NaN."""
    if not bool(xp.isnan(total := rows.sum(axis=0)).any()):
        return total / len(rows)
    present = ~xp.isnan(rows)
    count = present.sum(axis=0)
    return xp.where(present, rows, 0.0).sum(axis=0) / xp.where(count > 0, count, xp.nan)


def trimmed(xp: Namespace, rows: Array) -> Array:
    """The same without the highest and the lowest, so that a spike is neither a level nor noise."""
    total, low, high = rows.sum(axis=0), rows.min(axis=0), rows.max(axis=0)
    out = (total - low - high) / (len(rows) - 2)
    # Those with gaps, and those in which a huge spike has rounded the others away.
    if len(odd := xp.flatnonzero(~(high - low <= 1e6 * xp.abs(out)))):
        ordered = xp.sort(rows[:, odd], axis=0)  # NaN sorts last
        count, rank = (~xp.isnan(ordered)).sum(axis=0), xp.arange(len(rows))[:, None]
        out[odd] = average(xp, xp.where((count < 3) | ((rank > 0) & (rank < count - 1)), ordered, xp.nan))
    return out
