# Gaussian rows, with targets from a linear model that differs between agents.
name: synthetic
rows: 50  # training rows per agent; test rows come on top
features: 20
classes: null  # null: a continuous target, or two classes if the problem needs classes
condition: 10.0  # condition number of the features' covariance
heterogeneity: 0.5  # spread of the agents' true weights, relative to their common part
noise: 0.1  # standard deviation added to targets or class scores, which are of size 1
test_fraction: 0.2  # share of all rows that are test rows
standardize: true  # false keeps the features as they are
