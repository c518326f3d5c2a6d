"""The Tailwatch service: config, detectors, alarms, publishing and the command line."""
