"""Detectors that score the shape of the last `window` frames."""

from .forest import Forest
from .profile import MatrixProfile
from .sand import Sand

__all__ = ["Forest", "MatrixProfile", "Sand"]
