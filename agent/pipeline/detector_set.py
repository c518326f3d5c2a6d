"""All the detectors of one source, on one backend."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.state import carry, storage_of
from tailwatch.agent.core.verdict import DetectorVerdict, Verdict
from tailwatch.agent.detectors.abilities import Diagnoses, Pretrains, ScoresLate, ScoresOffline
from tailwatch.agent.detectors.contract import Mask
from tailwatch.agent.detectors.faults import Faults
from tailwatch.agent.detectors.registry import DETECTOR_TYPES
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend

from .member import Member, for_detectors
from .pauses import Breaks, source_recovery
from .plan import Plan, PlannedDetector, plain_detector
from .preprocessor import Run
from .priming import prime
from .snapshot import Learnt, Snapshot, describe_change, describe_new_channels, match_channels

# The names in a snapshot of the two states that belong to no configured detector.
_SENSOR = "sensor"
_BREAKS = "breaks"


class DetectorSet:
    """Steps a source's detectors together, and answers for them as one.

    The members are the detectors of the plan. Beside them work the check for sensor faults, and any stand-ins: plain
    detectors from an earlier run that go on guarding until `auto` has learnt enough.
    """

    def __init__(self, plan: Plan, backend: Backend, pulse: Callable[[], None], traced: bool) -> None:
        self._plan = plan
        self._backend = backend
        self._pulse = pulse
        self._traced = traced
        self._members = [self._new_member(planned) for planned in plan.detectors]
        self._stand_ins: list[Member] = []
        self._faults = Faults(plan.source.sensor, plan.layout, backend)
        self._fault_check = Member(_SENSOR, self._faults, band=0)
        self._breaks = Breaks(plan.layout.channels)
        self._last_scores: list[NDArray[np.float64]] = []  # each member's, and none before the first run

    def _new_member(self, planned: PlannedDetector) -> Member:
        detector = DETECTOR_TYPES[planned.type](planned.options, self._plan.layout, self._backend, planned.overrides)
        detector.pulse = self._pulse
        detector.traced = self._traced
        return Member(planned.type, detector, planned.band)

    def _everyone(self) -> list[Member]:
        return [*self._members, *self._stand_ins, self._fault_check]

    # Judging

    def prime(self) -> list[str]:
        """Let each detector that has a recording learn from it. Returns what went wrong."""
        problems = []
        for member in self._members:
            detector = member.detector
            if not isinstance(detector, Pretrains):
                continue
            recording = detector.training_data()
            if not recording:
                continue
            self._breaks.gap()
            try:
                problem = prime(member, recording, self._plan)
            finally:
                detector.end_training()
                member.forget_status()
            if problem and problem not in problems:
                problems.append(problem)
        return problems

    def foresee(self, values: Array) -> None:
        """Show a whole recording to the detectors that need it before their first step."""
        for member in self._members:
            detector = member.detector
            if isinstance(detector, ScoresOffline) and detector.is_offline(member.detector.options):
                detector.foresee(member.select_band(values))
                member.forget_status()

    def step(self, run: Run) -> tuple[list[DetectorVerdict], DetectorVerdict]:
        """Judge a run of frames. Returns the detectors' verdicts, and the one on sensor faults."""
        values = for_detectors(self._backend.xp, run.values)
        everyone = self._everyone()
        verdicts = [member.step(values, run.seconds) for member in everyone]
        self._last_scores = [verdict.score for verdict in verdicts[: len(self._members)]]
        run_breaks = self._breaks.step(len(run.times), self._faults.absences)

        named = []
        for member, verdict in zip(everyone, verdicts, strict=True):
            if values.ndim > 2 and member is not self._fault_check:
                verdict = _naming_band(verdict, member)
            verdict = run_breaks.mark_pauses(verdict, member.status)
            named.append(DetectorVerdict(member.name, member.detector.options.severity, verdict))
        return named[:-1], named[-1]

    def count_alarms(self, raised: Mapping[str, int]) -> None:
        """Take note of how many alarms the last verdicts have raised, by detector."""
        for member in self._members:
            member.count_alarms(raised.get(member.name, 0))
        if self._stand_ins and all(member.is_warm() and not member.status().is_young for member in self._members):
            self._stand_ins = []

    def finish(self) -> list[DetectorVerdict]:
        """The recording has ended. Returns for each detector a verdict on no frames, with its last placed scores."""
        blank = Verdict.blank((0, self._plan.layout.channels))
        verdicts = []
        for member in self._members:
            placed = member.detector.finish() if isinstance(member.detector, ScoresLate) else ()
            member.forget_status()
            verdicts.append(DetectorVerdict(member.name, None, replace(blank, placed=placed)))
        return verdicts

    def resume(self, alarmed: Mask) -> None:
        """Frames were lost before the next one. What drifted meanwhile is no anomaly, unless already `alarmed`."""
        self._breaks.gap()
        for member in self._everyone():
            member.resume(alarmed)

    def relearn(self, channels: Mask | None) -> None:
        """Take what these channels do now as normal. Without any, forget all and warm up anew."""
        self._stand_ins = []
        for index, old in enumerate(self._members):
            if not old.detector.learns:
                continue
            if channels is not None and old.relearn(channels):
                continue
            new = self._new_member(self._plan.detectors[index])
            if channels is not None:
                origin = np.where(channels, -1, np.arange(len(channels)))
                new.take_state(old.learnt().state, origin)
            self._members[index] = new

    # How they stand

    def warmup(self) -> float:
        """How far the slowest detector's warm-up has come, from 0 to 1."""
        return min(member.status().warmup for member in self._members)

    def warm_names(self) -> set[str]:
        """The names of the detectors that have finished their warm-up."""
        return {member.name for member in self._members if member.is_warm()}

    def readiness(self) -> float:
        """How far the slowest detector has come, from 0 to 1: in its warm-up, or in a pause after that."""
        readiness = self.warmup()
        for recovery in self._recoveries():
            readiness = min(readiness, source_recovery(recovery, self._breaks.alive(), self._plan.layout))
        return readiness

    def degraded(self) -> NDArray[np.intp]:
        """The channels that some detector cannot judge properly at present."""
        is_degraded = np.zeros(self._plan.layout.channels, dtype=np.bool_)
        for member in self._everyone():
            find_degraded = member.status().degraded
            if find_degraded is not None:
                np.logical_or(is_degraded, find_degraded(), out=is_degraded)
        for recovery in self._recoveries():
            is_degraded |= recovery < 1
        return np.flatnonzero(is_degraded)

    def _recoveries(self) -> list[NDArray[np.float64]]:
        """Each channel's progress through a pause, for each member that has warmed up and is in one."""
        recoveries = []
        for member, score in zip(self._members, self._last_scores, strict=False):
            recovery = self._breaks.recovery(member.status(), score) if member.is_warm() else None
            if recovery is not None:
                recoveries.append(recovery)
        return recoveries

    def lag_frames(self) -> int:
        """The most frames that the detectors may take to flag an anomaly that is already there."""
        return max(member.status().lag_frames for member in self._members)

    def fault_lag_frames(self) -> int:
        """The most frames that it may take to flag a sensor that is already frozen or missing."""
        return self._fault_check.status().lag_frames

    def budget(self) -> dict[str, Any] | None:
        """How the promise of false alarms stands, from the first detector that makes one."""
        for member in self._members:
            find_budget = member.status().budget
            budget = find_budget() if find_budget else None
            if budget:
                return budget
        return None

    def smallest_steps(self) -> NDArray[np.float64]:
        """For each channel, the smallest step that any detector says it would flag, in any band, or else infinity."""
        steps = np.full(self._plan.layout.channels, np.inf)
        for member in self._members:
            find_steps = member.status().smallest_step
            if find_steps is not None:
                np.minimum(steps, find_steps(), out=steps)
        return steps

    def diagnostics(self) -> list[dict[str, Any]]:
        """What a report draws of the detectors that can show their reasoning."""
        detectors = [member.detector for member in self._members]
        drawings = [detector.diagnostics() for detector in detectors if isinstance(detector, Diagnoses)]
        return [drawing for drawing in drawings if drawing]

    # Saving and restoring

    def learnt(self) -> list[Learnt]:
        """A copy of each one's state."""
        breaks = Learnt(_BREAKS, {}, storage_of(self._breaks, self._backend).save())
        return [*(member.learnt() for member in self._everyone()), breaks]

    def restore(self, snapshot: Snapshot) -> str | None:
        """Take over whatever still holds. If any learning is lost, say which."""
        layout = self._plan.layout
        origin = match_channels(snapshot.layout, layout)
        for entry in snapshot.detectors:
            if entry.type == _BREAKS:
                carry(storage_of(self._breaks, self._backend), entry.state, origin)

        unclaimed = list(snapshot.detectors)
        losses = []
        for member in _unchanged_first(self._everyone(), unclaimed):
            learnt = _claim(unclaimed, member)
            if learnt is None:
                continue
            is_restored = learnt.basis == member.basis() and member.take_state(learnt.state, origin)
            if not is_restored and not member.is_warm():
                change = describe_change(learnt.basis, member.basis(), snapshot.layout, layout)
                losses.append(f"{member.name} learns anew, as {change} changed")
        if not self._plan.source.detectors:
            self._keep_stand_ins(unclaimed, origin)

        new_channels = describe_new_channels(origin, layout)
        if new_channels:
            losses.append(f"the channel layout changed: learning starts for {new_channels}, and goes on for the others")
        return "; ".join(dict.fromkeys(losses)) or None

    def _keep_stand_ins(self, unclaimed: list[Learnt], origin: NDArray[np.intp]) -> None:
        """What a source learnt under a plain detector goes on guarding it until `auto` has learnt enough."""
        layout = self._plan.layout
        name = plain_detector(layout)
        kind = DETECTOR_TYPES[name]
        states = [learnt for learnt in unclaimed if learnt.type == name]
        for band, learnt in enumerate(states[: max(len(layout.bands), 1)]):
            stand_in = Member(name, kind(kind.Options(), layout, self._backend), band)
            if stand_in.basis() == learnt.basis and stand_in.take_state(learnt.state, origin):
                self._stand_ins.append(stand_in)


def _unchanged_first(members: list[Member], states: list[Learnt]) -> list[Member]:
    """The members in the order in which they claim states, so that a changed one takes no unchanged one's."""

    def has_changed(member: Member) -> bool:
        basis = member.basis()
        return not any(learnt.type == member.name and learnt.basis == basis for learnt in states)

    return sorted(members, key=has_changed)


def _claim(states: list[Learnt], member: Member) -> Learnt | None:
    """Take from the list the first state of the member's type and basis, or else the first of its type."""
    basis = member.basis()
    same_type = [index for index, learnt in enumerate(states) if learnt.type == member.name]
    same_basis = [index for index in same_type if states[index].basis == basis]
    candidates = same_basis or same_type
    return states.pop(candidates[0]) if candidates else None


def _naming_band(verdict: Verdict, member: Member) -> Verdict:
    """The verdict with reasons that say in which band the member found them."""
    return replace(verdict, explain=lambda frame, channel: member.with_band(verdict.explain(frame, channel)))
