# Robust regression.
name: huber
l2: 0.01
intercept: true
threshold: 1.0  # residuals beyond it count linearly
