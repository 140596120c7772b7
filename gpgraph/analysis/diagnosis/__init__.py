"""Checking a fitted model against its training readings, and against new ones."""
