"""Prints the figures of `auto`, and plots its observed against its promised rate of false alarms."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tailwatch.agent.offline import evaluation
from tailwatch.agent.offline.evaluation import Result
from tailwatch.agent.offline.labelled import Labelled
from tailwatch.drivers.base import Block

from . import batching, measure, nab, quiet

WIDTHS = (2000, 64, 1)  # in channels
TABLE_BUDGET_S = 3600  # A budget is the time in which one false alarm is allowed.
OTHER_BUDGETS_S = (200, 800)  # only the plot has these
_CUT_ROWS = 1500
_CUT_LEAD_ROWS = 400  # before a file's first window
PLOT = Path(__file__).parents[1] / "docs" / "budget.svg"
_DAY_S = 86_400


class Marker(NamedTuple):
    """How the plot draws the streams of one width."""

    shape: str
    colour: str
    nudge: float
    """A factor on the promised rate, which keeps the widths from covering each other."""


_MARKERS = (Marker("o", "#0072b2", 0.92), Marker("s", "#e69f00", 1), Marker("^", "#009e73", 1.08))  # narrowest first

Spending = dict[int, list[float]]
"""For each budget in seconds, the share of it that was spent on each of the quiet noises."""


def streams() -> None:
    """Print the share of the budget spent and the share of shifts found on each noise, and draw the plot."""
    spending: dict[int, Spending] = {}
    for channels in WIDTHS:
        work = [(noise, channels) for noise in quiet.NOISES]
        shares_spent = _shares_spent(channels, TABLE_BUDGET_S, "quiet streams")
        shares_found = measure.spread(quiet.found, work, "streams with shifts")
        cells = [f"{spent:.2f}, {found:.0%}" for spent, found in zip(shares_spent, shares_found, strict=True)]
        measure.row(f"{channels:,}", *cells)
        spending[channels] = {TABLE_BUDGET_S: shares_spent}
    for channels in WIDTHS:
        for budget_s in OTHER_BUDGETS_S:
            spending[channels][budget_s] = _shares_spent(channels, budget_s, "streams for the plot")
    plot(spending)


def _shares_spent(channels: int, budget_s: int, what: str) -> list[float]:
    return measure.spread(quiet.spent, [(noise, channels, budget_s) for noise in quiet.NOISES], what)


def plot(spending: dict[int, Spending]) -> None:
    """Draw a point for each width in channels, budget and noise."""
    from matplotlib import figure, rc_context

    axes = figure.Figure(figsize=(6.4, 4.2), layout="constrained").subplots()
    x_limits = np.array([12, 800])
    axes.plot(x_limits, x_limits, color="black", linewidth=1, label="the budget")
    axes.plot(x_limits, 2 * x_limits, color="grey", linewidth=1, linestyle="--", label="twice the budget")
    for channels, marker in zip(sorted(spending), _MARKERS, strict=True):
        promised, observed = _alarms_per_day(spending[channels])
        axes.scatter(
            promised * marker.nudge,
            observed,
            s=24,
            marker=marker.shape,
            color=marker.colour,
            alpha=0.7,
            label="1 channel" if channels == 1 else f"{channels:,} channels",
            clip_on=False,
        )

    axes.set(xscale="log", xlabel="Promised false alarms a day", ylabel="Observed", xlim=x_limits)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)  # a stream may have no alarm at all
    axes.set_ylim(0, 6000)
    x_ticks = sorted(_DAY_S // budget_s for budget_s in (TABLE_BUDGET_S, *OTHER_BUDGETS_S))
    y_ticks = [0, 1, 10, 100, 1000]
    axes.set_xticks(x_ticks, [str(tick) for tick in x_ticks])
    axes.set_yticks(y_ticks, [str(tick) for tick in y_ticks])
    axes.minorticks_off()
    axes.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")

    # With fixed ids and no date, the same figures give the same file.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "budget"}):
        axes.figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


def _alarms_per_day(spending: Spending) -> tuple[measure.Floats, measure.Floats]:
    """The promised and the observed rate of each stream."""
    promised = []
    observed = []
    for budget_s, shares_spent in spending.items():
        allowed = _DAY_S / budget_s
        for share in shares_spent:
            promised.append(allowed)
            observed.append(allowed * share)
    return np.array(promised), np.array(observed)


def recordings(data: Path) -> None:
    """Print how `auto` does on NAB, on the series of the batching paper and on the real cable."""
    _nab(data)
    areas = measure.spread(roc_auc, [(data, name) for name in batching.SERIES], "series")
    measure.row("TSB", *(f"{area:.2f}" for area in areas), f"mean {np.mean(areas):.3f}")
    _real_cable(data)


def roc_auc(data: Path, name: str) -> float:
    """The ROC-AUC of `auto` on a series of the batching paper. Frames without a score rank lowest."""
    recording = batching.series(data, name).recording
    score = evaluation.detect(recording, measure.source(), "auto").score
    return evaluation.measure(recording, [], np.nan_to_num(score, nan=np.nanmin(score))).areas.roc


def _nab(data: Path) -> None:
    files = nab.recordings(data)
    _nab_row("all", nab.run(files, {"type": "auto"}))
    _nab_row("cut short", nab.run([_cut_short(file) for file in files if file.windows], {"type": "auto"}))


def _cut_short(file: Labelled) -> Labelled:
    """The rows around a file's first window, which show how the detector does while it is young."""
    first_window_start, _ = file.windows[0]
    start = max(first_window_start - _CUT_LEAD_ROWS, 0)
    rows = slice(start, start + _CUT_ROWS)
    block = Block(np.concatenate([block.values for block in file.blocks])[rows], file.times()[rows])
    last_row = len(block.times) - 1
    windows = [
        (first - start, min(last - start, last_row)) for first, last in file.windows if first - start <= last_row
    ]
    return file._replace(blocks=[block], windows=windows)


def _nab_row(name: str, results: list[Result]) -> None:
    figures = evaluation.together(results).figures()
    windows_found = f"{figures['events_found']} of {figures['events']}"
    measure.row(f"NAB, {name}", *nab.score_cells(figures), windows_found, figures["false_alarms"])


def _real_cable(data: Path) -> None:
    outcome = measure.run(measure.cable(data), "auto")
    core, background = measure.cable_shares(outcome.flag)
    alarms = [event for event in outcome.events if event.state == "raised"]  # of any kind
    measure.row("cable", f"{core:.0%}", f"{background:.2%}", f"{len(alarms)} alarms", measure.cable_delays(outcome))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["streams", "recordings"])
    only = parser.parse_args().only
    data = measure.data_folder()
    if only != "streams" and data:
        recordings(data)
    if only != "recordings":
        streams()


if __name__ == "__main__":
    main()
