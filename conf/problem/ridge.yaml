# Least squares.
name: ridge
l2: 0.01
intercept: true
