"""Optimal recovery, the published method: the laws of least RKHS norm that fit the readings and conserve flux."""
