"""How the work fits the machine: its cache, its memory and its devices."""
