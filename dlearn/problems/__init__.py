"""Convex objectives that are split over agents."""

from dlearn.problems.classification import Logistic, Softmax
from dlearn.problems.custom import Custom
from dlearn.problems.poisson import Poisson
from dlearn.problems.regression import Huber, Ridge

__all__ = ["Custom", "Huber", "Logistic", "Poisson", "Ridge", "Softmax"]
