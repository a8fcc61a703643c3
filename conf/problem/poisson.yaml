# Counts, with a log link. data.offset names the logarithm of the exposure.
name: poisson
l2: 0.01
l1: 0.0  # never on the intercept
intercept: true
