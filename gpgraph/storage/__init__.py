"""Stored models: the saved form, its file and its pickle, and all that is known of earlier releases."""
