"""Detectors flag channel-frames. `base` has the contract, and `DETECTORS` the types that a config can name."""

from typing import Any

from .base import Detector
from .limits import Limits
from .oddstream import Oddstream
from .sigma import Sigma
from .spot import Dspot, Spot

DETECTORS: dict[str, type[Detector[Any]]] = {
    "oddstream": Oddstream,
    "spot": Spot,
    "dspot": Dspot,
    "sigma": Sigma,
    "limits": Limits,
}
