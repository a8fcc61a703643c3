# Robust regression.
name: huber
l2: 0.01
l1: 0.0  # never on the intercept
intercept: true
threshold: 1.0  # residuals beyond it count linearly
