"""Time series: edges with resistance and inertia, and a GP on each frame's context for what those leave over."""
