"""Prints the accuracy tables of `docs/benchmarks.md`. Recordings are looked for in `TAILWATCH_DATA`."""

from pathlib import Path

import numpy as np

from . import measure, scenes
from .measure import row

SEEDS = range(10)


def recordings(data: Path) -> None:
    values = measure.cable(data)
    usual = measure.run(values, "oddstream")
    paper = measure.run(values, "oddstream", calibration="paper", features="paper")
    for name, outcome in (("defaults", usual), ("the paper's rules", paper)):
        event, background = measure.cable_shares(outcome.flag)
        row(f"cable, {name}", f"event {event:.1%}", f"background {background:.2%}", f"{len(outcome.raised())} alarms")
    row("cable, delays in frames", measure.cable_delays(usual))
    row("MAWI", "TPR {:.3f}, FPR {:.4f}".format(*measure.mawi(data)))
    row("EDF", ", ".join(measure.edf(data)))
    values, outcome = measure.magnetic_field(data)
    row("magnetic field", f"{outcome.flag.sum()} of {len(values) - 2000} flagged", f"{len(outcome.raised())} alarms")


def simulations() -> None:
    makers = {"two classes": scenes.two_classes}
    makers |= {f"{kind} drift": lambda seed, kind=kind: scenes.drift(kind, seed) for kind in scenes.DRIFTS}
    for name, make in makers.items():
        results = [(measure.run(values, "oddstream").flag, truth) for values, truth in map(make, SEEDS)]
        accuracy = [measure.window_accuracy(flag, truth) for flag, truth in results]
        found = [flag[truth.any(axis=1)][-1, truth.any(axis=0)].mean() for flag, truth in results]
        row(name, f"accuracy {np.mean(accuracy):.3f}, least {min(accuracy):.3f}", f"found {np.mean(found):.0%}")
    for weather in (0, 3):
        leaks = (scenes.slow_leak(seed, weather=weather) for seed in SEEDS)
        shares = [measure.run(values, "oddstream").flag[truth].mean() for values, truth in leaks]
        row(f"slow leak, weather of {weather} sigma", f"least share flagged from 4 sigma {min(shares):.1%}")
    for noise in ("normal", "Student t, 3 degrees"):
        streams = (measure.NOISES[noise](np.random.default_rng(seed), (5100, 640)) + 10 for seed in SEEDS)
        row(
            f"quiet cable, {noise}",
            f"{sum(len(measure.run(v, 'oddstream').raised()) for v in streams)} alarms in 500 windows",
        )


def spot() -> None:
    for noise in measure.NOISES:
        rates = [measure.spot_rates(noise, risk, 16) for risk in (1e-3, 1e-4)]
        paper = measure.spot_rates(noise, 1e-4, 4, learn_flagged=False).mean()
        row(noise, *(f"{rate.mean():.2f} ({rate.min():.2f}-{rate.max():.2f})" for rate in rates), f"{paper:.1f}")


def shared_threshold() -> None:
    profile = {"type": "matrix_profile", "window": 50, "memory": 1000}
    detectors = (
        profile,
        profile | {"normalise": False},
        {"type": "pdd", "window": 400},
        {"type": "sand", "window": 50},
    )
    for keys in detectors:
        rates = []
        for noise in ("normal", "Student t, 3 degrees", "cycle"):
            values = measure.NOISES.get(noise, measure.NOISES["normal"])(np.random.default_rng(0), (42_000, 8))
            values += 10 * np.sin(np.arange(len(values)) * np.pi / 25)[:, None] * (noise == "cycle")
            options = {key: value for key, value in keys.items() if key != "type"}
            rates.append(measure.run(values, keys["type"], risk=1e-3, **options).flag[2000:].mean() / 1e-3)
        row(keys, *(f"{rate:.2f}" for rate in rates))


if __name__ == "__main__":
    if folder := measure.data_folder():
        recordings(folder)
    else:
        print("TAILWATCH_DATA is not set, so the recordings are left out.")
    simulations()
    spot()
    shared_threshold()
