"""Data sets, users' files, and the ways to split their rows among agents."""

from dlearn.data.dataset import Dataset
from dlearn.data.loading import load
from dlearn.data.preprocessing import Preprocessing

__all__ = ["Dataset", "Preprocessing", "load"]
