"""Applies a topology to the agents' rows, in one process or across several."""
