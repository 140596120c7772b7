"""Networks that are made of several models and solvers."""
