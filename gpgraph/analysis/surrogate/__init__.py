"""A fitted model's mean map, for use inside a simulator."""
