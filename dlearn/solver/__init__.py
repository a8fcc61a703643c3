"""Runs an optimizer on a convex problem until it converges."""
