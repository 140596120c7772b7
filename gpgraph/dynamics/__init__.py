"""Time series: edges with resistance, inertia and capacity, and a GP on each frame's context for the discrepancy.

A *run* is a series of frames, which either repeats (a *cycle*) or does not (an *open* run). Its *forcing* is what is
imposed on it, and its *trajectory* is the flow that solves it. docs/explanation/time.md has the equations.

The modules, in an order in which to read them:

- Time and forcing: ``timeline``, ``grid``, ``signals``, ``forcing_statistics``, ``forcing``, ``open_forcing``.
- Parameters: ``weights``, ``impedance``.
- Solvers: ``trajectory``, ``waves``, ``cells``, ``marching``, ``cell_laws``, ``stepping``; ``forcings`` joins runs.
- What the impedances miss: ``context``, ``discrepancy``, ``latent_forces``.
- The fit: ``linear_model``, ``covariance``, ``forward``, ``inference``, ``hyperparameters``, ``start``, ``training``,
  ``terms``.
- The posterior: ``weight_posterior``, ``history``, ``random_effects``, ``predictive``, ``member``, ``edge_laws``,
  ``outputs``, ``ensemble``.

Shapes count ``V`` vertices, ``E`` edges, ``m`` sites, ``t`` frames, ``N`` times of a grid, ``F`` frequencies, ``P``
weights, ``q`` latent forces, the ``rows`` of a state, and ``k`` columns that are worked on at once.
"""
