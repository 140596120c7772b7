"""The saved model: its file, the names of its tensors, and older formats."""
