"""A run's settings: their checks, and the graphs and code that they name."""
