"""What all methods share: the problem, the objective, the optimiser and the posterior."""
