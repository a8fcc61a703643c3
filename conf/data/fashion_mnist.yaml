# Clothes in ten classes: 60,000 training and 10,000 test images of 28 x 28.
name: fashion_mnist
root: data  # the folder that holds the files
download: false  # true fetches missing files into root
standardize: true  # false only scales the pixels to [0, 1]
