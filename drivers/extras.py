"""Libraries that only some drivers need."""

from importlib.util import find_spec

from .base import SetupError


def missing_extra(module: str, extra: str) -> list[str]:
    """What to do about it, if this module is not installed."""
    return [] if find_spec(module) else [f"{module} is not installed; install tailwatch with its '{extra}' extra"]


def require(module: str, extra: str) -> None:
    """Raise `SetupError` if it is not."""
    for problem in missing_extra(module, extra):
        raise SetupError(problem)
