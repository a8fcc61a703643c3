"""The processes of a job, the agents that each holds, and sums over all of them."""

from dlearn.ranks.group import Ranks

__all__ = ["Ranks"]
