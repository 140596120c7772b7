"""What is done with a posterior: prediction, diagnosis, experimental design, coupling, and a surrogate."""
