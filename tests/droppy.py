"""A user's module that has buffers and draws random numbers."""

from torch import nn


class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(30, 8), nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Linear(8, 2))
