"""The edges' flux laws: one batched exact GP, its mean and its kernel."""
