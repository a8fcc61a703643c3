# A random graph in which all agents have the same number of neighbours.
name: random_regular
degree: null  # by default 4
