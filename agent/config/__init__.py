"""The TOML file as typed, checked values."""

from .convert import ConfigError
from .load import Config, load
from .source import Source

__all__ = ["Config", "ConfigError", "Source", "load"]
