"""From a posterior over the laws to potentials and fluxes with bands."""
