"""What happens to frames between the driver and the detectors. `STAGES` has the types that a config can name."""

from typing import Any

from .base import Stage
from .gratings import Strain, Temperature
from .pointwise import Log, Missing, Scale
from .selection import Select
from .windows import BandEnergy, Decimate

STAGES: dict[str, type[Stage[Any]]] = {
    "select": Select,
    "missing": Missing,
    "scale": Scale,
    "log": Log,
    "decimate": Decimate,
    "band_energy": BandEnergy,
    "strain": Strain,
    "temperature": Temperature,
}
