"""Chooses the agents' step sizes for a convex problem."""
