"""What every detector must do, on every backend."""

from itertools import pairwise

import numpy as np
import pytest

from tailwatch.agent.detectors import DETECTORS
from tailwatch.agent.detectors.faults import Faults
from tailwatch.agent.layout import Layout
from tailwatch.kernels.backend import select

FRAMES, CHANNELS = 700, 60
FAULT = (slice(500, 540), slice(20, 24))
ALL = DETECTORS | {"sensor": Faults}
OPTIONS = {
    "oddstream": {"window": 50},
    "spot": {"warmup": 300},
    "dspot": {"warmup": 300, "depth": 15},
    "limits": {"high": 17.0, "max_rate": 9.0},
}


@pytest.fixture(params=ALL)
def kind(request):
    return request.param


def make(kind, backend):
    return ALL[kind](ALL[kind].Options(**OPTIONS.get(kind, {})), Layout(CHANNELS), backend)


def stream(kind, seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(10, 1, (FRAMES, CHANNELS))
    values[random.random(values.shape) < 0.003] = np.nan
    values[FAULT] = 10.0 if kind == "sensor" else values[FAULT] + 25
    return values


def feed(detector, values, cuts=()):
    parts = [values[start:stop] for start, stop in pairwise([0, *cuts, len(values)]) if stop > start]
    verdicts = [detector.step(part, np.ones(len(part))) for part in parts]
    return np.concatenate([v.level for v in verdicts]), np.concatenate([v.score for v in verdicts])


def assert_same(found, expected):
    np.testing.assert_array_equal(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-4, atol=1e-4)


def test_finds_a_planted_fault_and_can_say_why(kind, backend):
    verdict = make(kind, backend).step(stream(kind), np.ones(FRAMES))
    assert verdict.level[FAULT].any(axis=0).all()
    assert (verdict.level[:, 30:] > 0).mean() < 0.03
    for frame, channel in np.argwhere(verdict.level)[::25].tolist():
        reason = verdict.explain(frame, channel)
        assert np.isfinite([reason.score, reason.threshold]).all()
        assert reason.text and "nan" not in reason.text


def test_blocks_may_be_cut_anywhere(kind, backend):
    values, random = stream(kind), np.random.default_rng(1)
    whole = feed(make(kind, backend), values)
    for cuts in (range(1, FRAMES), sorted(random.integers(1, FRAMES, 12))):
        assert_same(feed(make(kind, backend), values, cuts), whole)


def test_backends_agree(kind, backend):
    assert_same(feed(make(kind, backend), stream(kind)), feed(make(kind, select("numpy")), stream(kind)))


def test_no_flag_depends_on_a_later_frame(kind, backend):
    values = stream(kind)
    other = np.concatenate([values[:503], 1000 * stream(kind, 1)[503:]])
    np.testing.assert_array_equal(feed(make(kind, backend), values)[0][:503], feed(make(kind, backend), other)[0][:503])


@pytest.mark.parametrize("frame", [7, 333, 512])
def test_goes_on_identically_from_its_state(kind, backend, frame):
    values, first, second = stream(kind), make(kind, backend), make(kind, backend)
    feed(first, values[:frame])
    state = first.state()
    expected = feed(first, values[frame:])
    second.restore(state)
    assert_same(feed(second, values[frame:]), expected)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 7.0, 1e300, "bits"])
@pytest.mark.parametrize("width", [3, CHANNELS])
def test_survives_odd_input(kind, backend, value, width):
    values, detector = stream(kind), make(kind, backend)
    values[:, :width] = np.random.default_rng(2).integers(0, 2, (FRAMES, width)) if value == "bits" else value
    level, score = feed(detector, values, [350])
    assert np.isfinite(score[level > 0]).all()
    assert not np.isinf(score).any()
    if width == 3:
        assert level[FAULT].any(axis=0).all()
    if value != "bits" and kind != "limits":
        assert detector.degraded()[:width].all()
        assert not detector.degraded()[30:][width < 30].any()


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0.0), (1e7, 0.0), (1e-4, 1550.0), (1.8, -500.0)])
def test_the_unit_changes_no_flag(kind, backend, scale, offset):
    if kind == "limits":
        pytest.skip("fixed limits are in the sensor's unit")
    values = stream(kind)
    np.testing.assert_array_equal(
        feed(make(kind, backend), values * scale + offset)[0], feed(make(kind, backend), values)[0]
    )


def test_state_stays_bounded_and_within_the_estimate(kind, backend):
    detector, sizes = make(kind, backend), []
    for seed in range(3):
        feed(detector, stream(kind, seed))
        sizes.append(sum(array.nbytes for array in detector.state().values()))
    assert sizes[2] <= 1.01 * sizes[0]
    assert sizes[2] <= detector.memory(detector.options, detector.layout)
