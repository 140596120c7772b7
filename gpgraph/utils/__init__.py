"""Plumbing that every layer may use: files, devices, memory, chunks and compiling. The package loads without torch."""
