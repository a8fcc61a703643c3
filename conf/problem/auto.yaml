# ridge for a quantity, logistic for two classes, softmax for more, poisson with data.offset, and
# mlp for images.
name: auto
l2: null  # 0.01, or 0 for mlp
l1: null  # 0
penalize_intercept: null  # true; false is scikit-learn's objective for classes
