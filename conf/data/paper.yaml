# The paper's Huber test, reconstructed: 3 unknowns, one row per agent, no test rows.
name: paper
