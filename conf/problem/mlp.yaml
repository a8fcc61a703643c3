# A fully connected ReLU network.
name: mlp
l2: 0.0
hidden: [64]  # the widths of the hidden layers
