"""Loggers' exports: which sensor, kind, unit and time each value has."""
