# Colour photographs in ten classes: 50,000 training and 10,000 test images of 32 x 32.
name: cifar10
root: data  # the folder that holds the files
download: false  # true fetches missing files into root
standardize: true  # false only scales the pixels to [0, 1]
