# Your own images: root/CLASS/*, or root/train/CLASS/* and root/test/CLASS/*.
name: image_folder
root: null
size: 32  # images are resized to size x size
test_fraction: 0.2  # share of images held out, if root has no test folder
standardize: true  # false only scales the pixels to [0, 1]
min_rows: 10  # under sites=, the fewest training images of a site
min_count: 3  # and of a class that it has
