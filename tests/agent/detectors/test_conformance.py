"""What every detector must do, on every backend."""

from itertools import pairwise

import numpy as np
import pytest

from tailwatch.agent.detectors import DETECTORS
from tailwatch.agent.detectors.faults import Faults
from tailwatch.agent.layout import Layout
from tailwatch.kernels.backend import select

FRAMES = 700
SHAPES = {"window": 10, "warmup": 300}
BATCHES = SHAPES | {"batch": 30, "max_batch": 90, "normalise": False}
# Each case has its detector's options, and how many channels it gets. The slow ones get few.
CASES = {kind: (kind, {}, 60) for kind in (*DETECTORS, "sensor")} | {
    "oddstream": ("oddstream", {"window": 50}, 60),
    "spot": ("spot", {"warmup": 300}, 60),
    "dspot": ("dspot", {"warmup": 300, "depth": 15}, 60),
    "limits": ("limits", {"high": 17.0, "max_rate": 9.0}, 60),
    "auto-few": ("auto", {}, 4),
    "auto-many": ("auto", {}, 30),
    "pdd": ("pdd", {"window": 200, "subwindow": 20}, 6),
    "pdd-risk": ("pdd", {"window": 100, "subwindow": 20, "risk": 1e-3}, 6),
    "matrix_profile": ("matrix_profile", SHAPES | {"window": 20, "memory": 150}, 6),
    "matrix_profile-period": ("matrix_profile", {"warmup": 300, "periods": 0.5, "memory": 100, "normalise": False}, 3),
    "iforest": ("iforest", SHAPES | {"batch": 130, "trees": 8, "risk": 1e-2}, 3),
    "sand": ("sand", SHAPES | {"warmup": 200, "batch": 200, "clusters": 2}, 3),
}
CASES |= {
    name: ("matrix_profile", BATCHES | {"batching": name}, 6) for name in ("naive", "history", "range", "percentile")
}
ALL = DETECTORS | {"sensor": Faults}


@pytest.fixture(params=CASES)
def kind(request):
    return request.param


def make(kind, backend):
    name, options, channels = CASES[kind]
    return ALL[name](
        ALL[name].Options(**options),
        Layout(channels, tuple(map(str, range(channels))) if kind == "auto-many" else None),
        backend,
    )


def places(kind):
    """The channels that may be odd, the planted fault, and the first of the channels that stay quiet."""
    channels = CASES[kind][2]
    return (
        max(channels // 20, 1),
        (slice(500, 540), slice(channels // 3, channels // 3 + max(channels // 15, 1))),
        -(-channels // 2),
    )


def stream(kind, seed=0):
    random, fault = np.random.default_rng(seed), places(kind)[1]
    values = random.normal(10, 1, (FRAMES, CASES[kind][2]))
    if CASES[kind][0] in ("matrix_profile", "sand"):  # in plain noise, no shape is odd
        values += 8 * np.sin(np.arange(FRAMES) * np.pi / 10)[:, None]
    values[random.random(values.shape) < 0.003] = np.nan
    values[fault] = (
        10.0 if kind == "sensor" else values[fault] + 25 + 100 * (CASES[kind][0] in ("matrix_profile", "sand"))
    )
    return values


def found(kind, level):
    """Whether each channel of the fault was flagged. A batch has to close first."""
    frames, channels = places(kind)[1]
    return (
        level[frames.start : frames.stop + CASES[kind][1].get("batch", 0) * (kind != "sand"), channels]
        .any(axis=0)
        .all()
    )


def feed(detector, values, cuts=()):
    parts = [values[start:stop] for start, stop in pairwise([0, *cuts, len(values)]) if stop > start]
    verdicts = [detector.step(part, np.ones(len(part))) for part in parts]
    return np.concatenate([v.level for v in verdicts]), np.concatenate([v.score for v in verdicts])


_USUAL = {}


def usual(kind, backend):
    """The outcome for the plain stream, which many tests compare with."""
    if (key := (kind, id(backend.xp), backend.name)) not in _USUAL:
        _USUAL[key] = feed(make(kind, backend), stream(kind))
    return _USUAL[key]


def assert_same(got, expected):
    np.testing.assert_array_equal(got[0], expected[0])
    np.testing.assert_allclose(got[1], expected[1], rtol=1e-4, atol=1e-4)


def test_finds_a_planted_fault_and_can_say_why(kind, backend):
    verdict = make(kind, backend).step(stream(kind), np.ones(FRAMES))
    assert found(kind, verdict.level)
    assert (verdict.level[:, places(kind)[2] :] > 0).mean() < 0.03
    for frame, channel in np.argwhere(verdict.level)[::25].tolist():
        reason = verdict.explain(frame, channel)
        assert np.isfinite([reason.score, reason.threshold]).all()
        assert reason.text and "nan" not in reason.text


def test_blocks_may_be_cut_anywhere(kind, backend):
    values, random = stream(kind), np.random.default_rng(1)
    whole = usual(kind, backend)
    for cuts in (range(1, FRAMES), sorted(random.integers(1, FRAMES, 12))):
        assert_same(feed(make(kind, backend), values, cuts), whole)


def test_backends_agree(kind, backend):
    assert_same(usual(kind, backend), usual(kind, select("numpy")))


def test_no_flag_depends_on_a_later_frame(kind, backend):
    values = stream(kind)
    other = np.concatenate([values[:503], 1000 * stream(kind, 1)[503:]])
    np.testing.assert_array_equal(usual(kind, backend)[0][:503], feed(make(kind, backend), other)[0][:503])


@pytest.mark.parametrize("frame", [7, 333, 512])
def test_goes_on_identically_from_its_state(kind, backend, frame):
    values, first, second = stream(kind), make(kind, backend), make(kind, backend)
    feed(first, values[:frame])
    state = first.state()
    expected = feed(first, values[frame:])
    second.restore(state)
    assert_same(feed(second, values[frame:]), expected)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 7.0, 1e300, "bits"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_survives_odd_input(kind, backend, value, everywhere):
    values, detector, (few, _, quiet) = stream(kind), make(kind, backend), places(kind)
    width = values.shape[1] if everywhere else few
    values[:, :width] = np.random.default_rng(2).integers(0, 2, (FRAMES, width)) if value == "bits" else value
    level, score = feed(detector, values, [350])
    assert np.isfinite(score[level > 0]).all()
    assert not np.isinf(score).any()
    assert everywhere or found(kind, level)
    if value != "bits" and kind != "limits":
        assert detector.degraded()[:width].all()
        assert everywhere or not detector.degraded()[quiet:].any()


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0.0), (1e7, 0.0), (1e-4, 1550.0), (1.8, -500.0)])
def test_the_unit_changes_no_flag(kind, backend, scale, offset):
    if kind == "limits":
        pytest.skip("fixed limits are in the sensor's unit")
    values = stream(kind)
    np.testing.assert_array_equal(feed(make(kind, backend), values * scale + offset)[0], usual(kind, backend)[0])


def test_state_stays_bounded_and_within_the_estimate(kind, backend):
    detector, sizes = make(kind, backend), []
    for seed in range(3):
        feed(detector, stream(kind, seed))
        sizes.append(sum(array.nbytes for array in detector.state().values()))
    assert sizes[2] <= 1.01 * sizes[0]
    assert sizes[2] <= detector.memory(detector.options, detector.layout)
