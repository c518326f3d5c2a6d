"""What the layers hand to one another about flags.

*Findings* are one array, so that the stronger of two is picked in one step. Its first axis runs over the fields below,
and the others over channels, or frames and channels.
"""

from typing import NamedTuple

from tailwatch.kernels.arrays import Array, Namespace

SCORE = 0
"""The strength over the threshold. It is NaN where nothing is judged."""
LEVEL = 1
"""0, `FLAGGED` or `STRONG`."""
ROW = 2
"""The place of the statistic in the source's bank."""
CHANGE = 3
"""What it has found: signed and in the sensor's unit, or a ratio for a swing. It is NaN if readings are missing."""
READING = 4
"""It is NaN unless a single reading is to blame."""
FIELDS = 5

HIGHEST_SCORE = 1e6
"""A step from a constant scores without bound, and a score must be finite."""


def blank(xp: Namespace, channels: int) -> Array:
    """Findings of nothing."""
    findings = xp.full((FIELDS, channels), xp.nan)
    findings[LEVEL] = 0.0
    return findings


def stronger(xp: Namespace, one: Array, other: Array) -> Array:
    """For each value, the findings with the higher level, or else the higher score. The first win a tie."""
    is_higher = other[LEVEL] > one[LEVEL]
    scores_more = (other[LEVEL] == one[LEVEL]) & (xp.fmax(other[SCORE], -1.0) > xp.fmax(one[SCORE], -1.0))
    return xp.where(is_higher | scores_more, other, one)


def pick(xp: Namespace, table: Array, rows: Array) -> Array:
    """From an array with a row for each statistic, the entry that `rows` names for each value."""
    return xp.take_along_axis(table, rows[None], axis=0)[0]


class FrameFindings(NamedTuple):
    """Some frames of one tick. The arrays are frames x channels."""

    score: Array
    flags: Array | None
    """Their whole findings. It is `None` if nothing is flagged."""
    is_new_event: Array | None
