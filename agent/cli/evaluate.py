"""`tailwatch evaluate`."""

import json
from argparse import Namespace
from pathlib import Path

from tailwatch.agent.offline import evaluation, parallel
from tailwatch.agent.offline.evaluation import Result
from tailwatch.agent.offline.labelled import Index

from .judging import Archive, table
from .main import UsageError
from .progress import Progress


def _given(arguments: Namespace, archive: Archive, files: list[Path]) -> list[Result]:
    """Score another program's alarms."""
    if arguments.detector or arguments.set:
        raise UsageError("--detections are scored in place of a detector's alarms; leave out --detector and --set")
    index, results = Index(arguments.detections), []
    for path in files:
        recording = archive.read(path)
        alarms = index.frames(path, index.of(path), recording.times(), archive.setting.reading.utc_offset_h)
        results.append(evaluation.measure(recording, alarms, None, arguments.grace))
    archive.tell([])
    return results


def _detected(arguments: Namespace, archive: Archive, files: list[Path]) -> list[Result]:
    setting = archive.setting
    work = ((one, setting.source(one.channels), setting.backend, arguments.grace) for one in map(archive.read, files))
    with parallel.Workers(arguments.jobs, arguments.scheduler) as workers, Progress() as progress:
        results = workers.spread(evaluation.evaluate, work, progress.counter(len(files), "recordings"))
    archive.tell(results)
    return results


def main(arguments: Namespace) -> int:
    archive = Archive(arguments, arguments.paths[0])
    results = (_given if arguments.detections else _detected)(arguments, archive, archive.files(arguments.paths))
    total = evaluation.together(results)
    if arguments.json:
        print(json.dumps({"recordings": [result.figures() for result in results], "all": total.figures()}))
    else:
        print(table(results + [total] * (len(results) > 1)))
    return 0
