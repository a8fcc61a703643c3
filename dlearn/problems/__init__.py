"""Convex objectives that are split over agents."""

from dlearn.problems.classification import Logistic, Softmax
from dlearn.problems.custom import Custom
from dlearn.problems.regression import Huber, Ridge

__all__ = ["Custom", "Huber", "Logistic", "Ridge", "Softmax"]
