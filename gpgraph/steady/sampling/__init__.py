"""Draws of steady laws by randomised maximum likelihood: each is a refit to perturbed readings and prior means."""
