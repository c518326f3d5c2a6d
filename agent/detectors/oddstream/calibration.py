"""The threshold on Psi: a Gumbel law for the strangest channel of a quiet window."""

import numpy as np

from tailwatch.kernels import gumbel

from .reference import Floats

WINDOWS = 64
STRETCHES = 8
# Bounds in multiples of `gaussian_threshold`. A fit to a few windows can fall short of what even white noise
# needs, because a kernel's tail is thinner than the features'.
_FLOOR = 1.4
_CEILING = 5.0


def gaussian_threshold(channels: int, risk: Floats) -> Floats:
    """What the threshold would be if the features were Gaussian and their density known."""
    return np.asarray(np.sqrt(2 * np.log(channels / risk)))


class HeldOut:
    """The highest scores of recent quiet windows, each from a model that was not fitted to it.

    A window gives one score for each stretch of channels, so a disturbance counts once however wide it is.
    """

    def __init__(self) -> None:
        self.scores = np.full((WINDOWS, STRETCHES), np.nan)

    def add(self, psi: Floats) -> None:
        """Take in one window's scores, NaN where they must not teach, and forget the oldest."""
        edges = np.ceil(np.linspace(0, len(psi) / 2, STRETCHES // 2 + 1)).astype(int)
        self.scores[1:] = self.scores[:-1]
        # Cutting from both ends gives the same stretches whichever way the cable runs.
        halves = [np.fmax.reduceat(side[: edges[-1]], edges[:-1]) for side in (psi, psi[::-1])]
        self.scores[0] = np.concatenate(halves)

    def threshold(self, channels: int, risk: Floats) -> Floats:
        """The Psi that a window's largest score passes with probability `risk`.

        Outside the training points Psi grows with distance, so its tail is as heavy as the data's. The
        Gumbel law therefore goes on log(1 + Psi), which covers power-law tails too.
        """
        scores = np.log1p(self.scores[~np.isnan(self.scores)])
        group = min(max(len(scores) // 8, 1), STRETCHES)
        location, scale = gumbel.fit_largest_of(np, scores, group)
        fitted = np.expm1(gumbel.level(np, location, scale, STRETCHES / group, risk))
        return np.asarray(np.maximum(fitted, _FLOOR * gaussian_threshold(channels, risk)))


def with_neighbours(psi: Floats, threshold: Floats, risk: Floats) -> Floats:
    """Cap the threshold for channels that stand out side by side.

    Disturbances just under the threshold raise it, which lets larger ones in. The cap stops that from
    ending in deafness, while lone spikes of a heavy-tailed noise still face the full threshold.
    """
    ceiling = _CEILING * gaussian_threshold(len(psi), risk)
    high = np.pad(psi > ceiling, 1)
    return np.where(high[:-2] | high[2:], np.minimum(threshold, ceiling), threshold)


def simulated_threshold(psi: Floats, channels: int, risk: Floats) -> Floats:
    """The paper's threshold, from scores of draws from the fitted density."""
    group = min(channels, len(psi) // 100)
    location, scale = gumbel.fit_largest_of(np, psi, group)
    return np.asarray(gumbel.level(np, location, scale, channels / group, risk))
