"""The networks of svZeroDSolver, and centrelines."""
