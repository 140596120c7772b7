"""Drawing whole networks by randomised refits: each draw fits perturbed readings from a prior draw of its own."""
