"""SPOT and DSPOT: each channel's threshold from a Pareto fit to its own peaks."""

from .detector import Dspot, DspotOptions, Spot, SpotOptions

__all__ = ["Dspot", "DspotOptions", "Spot", "SpotOptions"]
