"""Fracture and pore networks from their own files."""
