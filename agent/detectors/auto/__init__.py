"""The default detector: several members under one budget of false alarms."""

from .detector import Auto

__all__ = ["Auto"]
