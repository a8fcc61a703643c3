"""Image data: torchvision's standard sets, and users' own folders."""

from dlearn.data.images.folder import image_folder
from dlearn.data.images.standard import cifar10, mnist

SOURCES = {
    "mnist": mnist,
    "fashion_mnist": mnist,
    "cifar10": cifar10,
    "image_folder": image_folder,
}
