"""Time series: edges with resistance, inertia and capacity, and a GP on the frames' context for what is left over."""
