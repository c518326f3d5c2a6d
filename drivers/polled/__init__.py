"""Devices that answer when asked."""
