"""The Gaussian algebra that the methods share."""
