"""Seeded streams with a known truth, shaped like the papers' simulations."""

import numpy as np
from numpy.typing import NDArray

Scene = tuple[NDArray[np.float64], NDArray[np.bool_]]
"""Values and truth, both frames x channels."""

DRIFTS = ("sudden", "gradual", "recurring", "incremental")


def _plant(values: NDArray[np.float64], frames: slice, channels: slice, factor: float) -> Scene:
    truth = np.zeros(values.shape, dtype=np.bool_)
    truth[frames, channels] = True
    return np.where(truth, values * factor, values), truth


def two_classes(seed: int) -> Scene:
    """Section 4.1 of the oddstream paper: two typical classes, and an event over frames 400-999."""
    values = np.random.default_rng(seed).normal(10, 3, (1500, 300))
    values[:, 150:] += 10
    return _plant(values, slice(400, 1000), slice(20, 41), 1.75)


def drift(kind: str, seed: int) -> Scene:
    """Section 4.2: what is typical changes from frame 300, and a short event strikes channels 150-170."""
    frame = np.arange(1000)
    changed = {
        "sudden": frame >= 300,
        "gradual": np.searchsorted([300, 320, 400, 450, 500, 580, 600], frame, side="right") % 2,
        "recurring": (frame >= 300) & (frame < 600),
        "incremental": np.clip((frame - 300) / 700, 0, 1),
    }[kind]
    values = np.random.default_rng(seed).normal(10, 3, (1000, 300)) + 15.0 * changed[:, None]
    start, stop = {"sudden": (450, 475), "gradual": (850, 875)}.get(kind, (825, 875))
    return _plant(values, slice(start, stop), slice(150, 171), 1.75)


def slow_leak(seed: int, frames: int = 2700, weather: float = 0.0) -> Scene:
    """A ramp to 6 sigma on 30 of 300 channels. The truth is where it has passed 4 sigma.

    `weather` is the amplitude, in sigma, of a slow swing that all channels share.
    """
    ramp = np.clip(np.arange(-300, frames) / frames, 0, 1)[:, None] * 6
    leak = np.zeros(300)
    leak[100:130] = 1
    values = np.random.default_rng(seed).normal(10, 1, (len(ramp), 300)) + ramp * leak
    return values + weather * np.sin(np.arange(len(ramp)) / 400)[:, None], ramp * leak >= 4


def sigma_note(seed: int) -> NDArray[np.float64]:
    """Markus's test signal: a noisy sine with a dip at frames 120-123 and a plateau over 345-380."""
    values = 100 + 25 * np.sin(2 * np.pi * np.arange(500) / 50) + np.random.default_rng(seed).normal(0, 2, 500)
    values[120:124] -= 20
    values[345:381] = values[345]
    return values[:, None]
