"""The Laplace method: linearise the network about its most probable laws, and integrate the laws out."""
