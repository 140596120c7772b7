"""Checking a fitted model against its own readings."""
