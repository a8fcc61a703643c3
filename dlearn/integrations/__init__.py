"""Training frameworks, with one agent in each process. Each module imports its framework."""
