"""SPOT and DSPOT: each channel's threshold from a Pareto fit to its own peaks."""

from .detector import Spot, SpotOptions
from .drift import Dspot, DspotOptions

__all__ = ["Dspot", "DspotOptions", "Spot", "SpotOptions"]
