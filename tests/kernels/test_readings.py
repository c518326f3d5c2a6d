"""The fibre's end, resolution, and the events in a warm-up."""

import numpy as np
import pytest

from tailwatch.kernels import readings


def noise(frames=128, points=100):
    return np.random.default_rng(0).normal(size=(frames, points))


def end_of(rows):
    return readings.fibre_end(np, readings.copying_points(np, np.diff(rows, axis=0)))


def test_the_fibre_ends_just_before_the_points_that_copy_each_other():
    rows = noise()
    assert end_of(rows) == 100
    rows[:, 70:] = 50 * rows[:, 70:71]
    assert end_of(rows) == 68


def test_a_cable_that_follows_one_strong_signal_has_no_end():
    assert end_of(noise() + 1000 * noise(points=1)) == 100


def test_rounding_errors_are_no_changes():
    changes = np.array([[0.0, 2e-13], [0.5, 0.0], [0.25, 1e-13]])
    smallest, count = readings.smallest_change(np, changes, readings.rounding(np, np.array([1.0, 1550.0])))
    assert (smallest.tolist(), count.tolist()) == ([0.25, np.inf], [2, 0])


@pytest.mark.parametrize("is_cable", [False, True])
def test_an_event_in_a_third_of_the_frames_is_replaced_with_its_skirts(is_cable):
    rows = noise()
    rows[40:82, 30:40] += 5 + 35 * np.hanning(42)[:, None]
    is_event = readings.find_events(np, rows, np.zeros(100), loud_sizes=8.4, is_cable=is_cable)
    assert is_event[44:78, 30:40].all()
    assert not is_event[:, 60:].any()
    assert np.abs(readings.replace_marked(np, rows, is_event)).max() < 7
