"""Detectors flag channel-frames. `base` has the contract, and `DETECTORS` the types that a config can name."""

from typing import Any

from .auto import Auto
from .base import Detector
from .limits import Limits
from .oddstream import Oddstream
from .pdd import Pdd
from .sigma import Sigma
from .spot import Dspot, Spot
from .subsequence import Forest, MatrixProfile, Sand

DETECTORS: dict[str, type[Detector[Any]]] = {
    "auto": Auto,
    "oddstream": Oddstream,
    "spot": Spot,
    "dspot": Dspot,
    "sigma": Sigma,
    "limits": Limits,
    "pdd": Pdd,
    "matrix_profile": MatrixProfile,
    "iforest": Forest,
    "sand": Sand,
}
