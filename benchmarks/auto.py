"""The figures of `auto`, and the plot of its observed against its promised rate of false alarms."""

import argparse
from pathlib import Path

import numpy as np

from tailwatch.agent.offline import evaluation

from . import batching, measure, nab, quiet

WIDTHS = (2000, 64, 1)
HELD_OUT = ("artificialWithAnomaly", "realKnownCause")
PLOT = Path(__file__).parents[1] / "docs" / "budget.svg"


def streams() -> None:
    """Alarms over the budget, and the share of shifts found, at one false alarm an hour."""
    points = {}
    for width in WIDTHS:
        work = [(noise, width) for noise in quiet.NOISES]
        points[width, 3600] = spent = measure.spread(quiet.spent, work, "quiet streams")
        found = measure.spread(quiet.found, work, "streams with shifts")
        measure.row(f"{width:,}", *(f"{ratio:.2f}, {share:.0%}" for ratio, share in zip(spent, found, strict=True)))
    for width in WIDTHS:
        for seconds in (200, 800):
            work = [(noise, width, seconds) for noise in quiet.NOISES]
            points[width, seconds] = measure.spread(quiet.spent, work, "streams for the plot")
    plot(points)


def plot(points: dict[tuple[int, int], list[float]]) -> None:
    from matplotlib import figure, rc_context

    axes = figure.Figure(figsize=(6.4, 4.2), layout="constrained").subplots()
    ends = np.array([12, 800])
    axes.plot(ends, ends, color="black", linewidth=1, label="the budget")
    axes.plot(ends, 2 * ends, color="grey", linewidth=1, linestyle="--", label="twice the budget")
    styles = zip(sorted(WIDTHS), "os^", ("#0072b2", "#e69f00", "#009e73"), (0.92, 1, 1.08), strict=True)
    for width, marker, colour, apart in styles:
        pairs = [
            (86_400 / seconds, ratio) for (own, seconds), ratios in points.items() if own == width for ratio in ratios
        ]
        promised, ratio = np.array(pairs).T
        name = f"{width:,} channel{'s' * (width > 1)}"
        axes.scatter(
            promised * apart, promised * ratio, 24, marker=marker, color=colour, alpha=0.7, label=name, clip_on=False
        )
    axes.set(xscale="log", xlabel="Promised false alarms a day", ylabel="Observed", xlim=ends)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set_ylim(0, 6000)
    axes.set_xticks(ticks := [24, 108, 432], [str(tick) for tick in ticks])
    axes.set_yticks(ticks := [0, 1, 10, 100, 1000], [str(tick) for tick in ticks])
    axes.minorticks_off()
    axes.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "budget"}):
        axes.figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


def area(data: Path, name: str) -> float:
    """Frames without a score rank lowest."""
    recording = batching.series(data, name)[0]
    score = evaluation.detect(recording, measure.source(), "auto")[1]
    return evaluation.measure(recording, [], np.nan_to_num(score, nan=np.nanmin(score))).areas[0]


def recordings(data: Path) -> None:
    results = nab.run(nab.recordings(data), {"type": "auto"})
    parts = {"all": results} | {
        name: [one for one in results if (Path(one.name).parent.name in HELD_OUT) == held]
        for name, held in (("tuned on", False), ("held out", True))
    }
    for name, some in parts.items():
        figures = evaluation.together(some).figures()
        scores = (f"{score:.1f}" for score in figures["nab"].values())
        measure.row(
            f"NAB, {name}", *scores, f"{figures['events_found']} of {figures['events']}", figures["false_alarms"]
        )
    areas = measure.spread(area, [(data, name) for name in batching.SERIES], "series")
    measure.row("TSB", *(f"{value:.2f}" for value in areas), f"mean {np.mean(areas):.3f}")
    outcome = measure.run(measure.cable(data), "auto")
    core, background = measure.cable_shares(outcome.flag)
    alarms = sum(event.state == "raised" for event in outcome.events)
    measure.row("cable", f"{core:.0%}", f"{background:.2%}", f"{alarms} alarms", measure.cable_delays(outcome))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["streams", "recordings"])
    only = parser.parse_args().only
    if only != "streams" and (folder := measure.data_folder()):
        recordings(folder)
    if only != "recordings":
        streams()
