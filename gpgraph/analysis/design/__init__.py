"""Choosing what to measure next: where to put sensors, and which conditions to run."""
