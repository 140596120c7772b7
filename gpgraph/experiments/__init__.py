"""The paper's experiments on generated data. Each returns its figures of merit and its picture."""
