"""Blocks in, events out. The service and `replay` share it, so both raise the same alarms."""

from .pipeline import Judgement, Pipeline
from .snapshot import Snapshot

__all__ = ["Judgement", "Pipeline", "Snapshot"]
