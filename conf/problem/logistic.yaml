# Log-loss, for two classes.
name: logistic
l2: 0.01
intercept: true
