"""Reads CSV files as people save them, and refuses to guess where a file is ambiguous."""

from .dialect import NoRowsError
from .options import TableOptions
from .reader import TableReader

__all__ = ["NoRowsError", "TableOptions", "TableReader"]
