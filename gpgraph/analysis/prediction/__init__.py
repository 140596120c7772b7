"""What a posterior predicts, by name and as BoTorch wants it."""
