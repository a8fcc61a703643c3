# Least squares.
name: ridge
l2: 0.01
l1: 0.0  # never on the intercept
intercept: true
