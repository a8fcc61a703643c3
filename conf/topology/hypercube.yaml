# The number of agents must be a power of two.
name: hypercube
