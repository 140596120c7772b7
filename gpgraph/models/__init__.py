"""The model's class, and the public functions that make, train and use it."""
