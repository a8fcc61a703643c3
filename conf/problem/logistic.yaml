# Log-loss, for two classes.
name: logistic
l2: 0.01
l1: 0.0  # never on the intercept
intercept: true
penalize_intercept: true  # false is scikit-learn's objective
