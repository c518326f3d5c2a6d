"""Recordings, and folders that an instrument keeps writing to. Files are only ever opened for reading."""
