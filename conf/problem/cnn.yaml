# A small convolutional network, for images.
name: cnn
l2: 0.0
channels: [8, 16]  # each is a 3 x 3 convolution, a ReLU and a 2 x 2 max-pool
