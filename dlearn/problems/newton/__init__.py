"""Newton's method on sums over all agents. It does not know by which way the sums travel."""
