import numpy as np
import pytest
from scipy import stats

from tailwatch.kernels import local, pareto, peaks


def fit(backend, rows, start=None):
    start = np.full(len(rows), np.nan) if start is None else start
    return [backend.to_host(part) for part in backend.fit_pareto(backend.xp.asarray(rows), backend.xp.asarray(start))]


@pytest.mark.parametrize("shape", [-0.4, -0.1, 0.0, 0.3, 1.0])
def test_pareto_fit_is_as_likely_as_scipys_cold_and_warm(backend, shape):
    rows = stats.genpareto(shape, scale=3e5).rvs((4, 300), random_state=0)
    rows[1, 200:] = 0  # a store that is not full
    before = fit(backend, rows[:, :150].copy())[2]
    for shapes, scales, _ in (fit(backend, rows), fit(backend, rows, before)):
        for row, c, scale in zip(rows / 3e5, shapes, scales / 3e5, strict=True):
            theirs = stats.genpareto.fit(row[row > 0], floc=0)
            assert (
                stats.genpareto.nnlf((c, 0, scale), row[row > 0]) <= stats.genpareto.nnlf(theirs, row[row > 0]) + 1e-4
            )
            assert c == pytest.approx(theirs[0], abs=0.005)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.5])
def test_excess_is_the_pareto_quantile(shape):
    found = pareto.excess_at(np, np.array(shape), np.array(2.0), np.array(1e-3))
    assert found == pytest.approx(stats.genpareto.isf(1e-3, shape, scale=2.0))


def slow_scan(values, depth, level, threshold, ceiling, isolation, mature):
    """One channel and the upper side, a value at a time."""
    recent, flags, stored, quiet = [0.0] * depth, [], [], 0
    for value in values:
        gap = value - (np.mean(recent) if depth else 0.0)
        flags.append(gap > threshold)
        near = gap <= ceiling and quiet >= peaks.NEAR_ISOLATION * isolation
        if gap > level and (not flags[-1] or near or (quiet >= isolation and len(stored) >= mature)):
            stored.append(min(gap, ceiling) - level)
        quiet = 0 if flags[-1] else quiet + 1
        if depth and not flags[-1] and not np.isnan(value):
            recent = [*recent[1:], value]
    return flags, stored


@pytest.mark.parametrize("depth", [0, 1, 7])
def test_scan_equals_the_loop_over_single_values(backend, depth):
    xp, random = backend.xp, np.random.default_rng(depth)
    values = random.standard_t(3, (1500, 5))
    values[random.random(values.shape) < 0.05] = np.nan
    limits = [xp.full((1, 5), limit) for limit in (1.0, 3.5, 5.0)]
    counts = [xp.zeros((1, 5), dtype=xp.int64) for _ in range(3)]
    tails = peaks.Tails(*limits, xp.zeros((1, 5, 64)), *counts, xp.zeros((depth, 5)), xp.zeros(5))
    rules = peaks.Rules(xp.asarray([1.0]), xp.full(5, 40.0), 60)
    flags = [
        backend.to_host(backend.scan_peaks(tails, rules, xp.asarray(part)).flag) for part in np.split(values, [3, 900])
    ]
    for channel, series in enumerate(values.T):
        expected, stored = slow_scan(series, depth, 1.0, 3.5, 5.0, 40, 60)
        assert np.concatenate(flags)[:, channel].tolist() == expected
        assert int(tails.peak_count[0, channel]) == len(stored)
        np.testing.assert_allclose(
            np.sort(backend.to_host(tails.peaks)[0, channel]), np.sort([*[0] * 64, *stored][-64:]), atol=1e-9
        )


def test_previous_mean_and_deviation_skip_gaps_and_forget_a_huge_value():
    rows = np.random.default_rng(0).normal(size=(60, 2))
    rows[12, 0], rows[20:23, 1] = 1e20, np.nan
    mean, deviation = local.previous_mean_sd(np, rows, 10)
    np.testing.assert_allclose(mean, [np.nanmean(rows[k : k + 10], axis=0) for k in range(50)])
    np.testing.assert_allclose(deviation, [np.nanstd(rows[k : k + 10], axis=0, ddof=1) for k in range(50)])


def test_a_fit_survives_the_ends_of_its_search(backend):
    rows = np.stack([np.random.default_rng(0).pareto(0.2, 5000), 1 - 1e-7 * np.random.default_rng(0).random(5000)])
    np.testing.assert_allclose(fit(backend, rows), pareto.fit(np, rows, np.full(2, np.nan)), rtol=1e-6)


def test_a_lively_channel_has_no_repeat_hole_or_absurd_reading(backend):
    values, last = np.arange(21.0).reshape(3, 7), np.array([-1, 1, np.nan, -1, -1, -1, -1])
    values[2, 3], values[1, 4], values[2, 5], values[0, 6] = values[1, 3], np.nan, np.inf, -1e31
    found = backend.to_host(backend.lively(backend.xp.asarray(values), backend.xp.asarray(last)))
    assert found.tolist() == [True] + [False] * 6
