"""oddstream: channels that stand out from the others in a plane of window features."""

from .detector import Oddstream, OddstreamOptions

__all__ = ["Oddstream", "OddstreamOptions"]
