# Cross-entropy, for any number of classes.
name: softmax
l2: 0.01
intercept: true
