"""Interrogators of fibre Bragg gratings. Their readings are wavelengths in nanometres."""
