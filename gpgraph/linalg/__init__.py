"""Gaussian algebra on linear operators: the Schur complement, its factors, and the variances of the state."""
