"""What a posterior predicts: as named tables, and as BoTorch's posteriors and sample paths."""
