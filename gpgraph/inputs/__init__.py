"""Users' input by name, its checks, and the same as tensors."""
