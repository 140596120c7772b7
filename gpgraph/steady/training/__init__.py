"""The rounds of a steady fit, the terms that join and leave it, and its restarts."""
