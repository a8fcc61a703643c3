"""What people train with on slow links, written with torch alone. Each needs an all-reduce."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

Mean = Callable[[list[Tensor]], list[Tensor]]  # each tensor's mean over all agents


class DiLoCo:
    """Local steps, and then Nesterov's method on their mean (Douillard and others, 2023).

    With `outer=(1, 0)` it is FedAvg.
    """

    def __init__(
        self, inner: torch.optim.Optimizer, mean: Mean, count: int, outer: tuple[float, float]
    ) -> None:
        self.param_groups, self.zero_grad = inner.param_groups, inner.zero_grad
        self._inner, self._mean, self.count, self._steps = inner, mean, count, 0
        self._local = inner.param_groups[0]["params"]
        self._shared = [own.detach().clone() for own in self._local]
        self._outer = torch.optim.SGD(self._shared, *outer, nesterov=outer[1] > 0)
        self.average = [own.clone() for own in self._shared]  # without the momentum's lead

    @torch.no_grad()
    def step(self) -> None:
        self._inner.step()
        self._steps += 1
        if self._steps % self.count == 0:
            self.average = self._mean(self._local)
            for shared, average in zip(self._shared, self.average, strict=True):
                shared.grad = shared - average
            self._outer.step()
            fill(self._local, self._shared)


class Accumulation:
    """One step on the mean gradient of `count` batches of all agents."""

    def __init__(self, inner: torch.optim.Optimizer, mean: Mean, count: int) -> None:
        self.param_groups = inner.param_groups
        self._inner, self._mean, self.count, self._steps = inner, mean, count, 0
        self.average = inner.param_groups[0]["params"]

    def zero_grad(self) -> None:
        """The gradients add up until the step."""

    @torch.no_grad()
    def step(self) -> None:
        self._steps += 1
        if self._steps % self.count == 0:
            gradients = [own.grad.div_(self.count) for own in self.average]
            fill(gradients, self._mean(gradients))
            self._inner.step()
            self._inner.zero_grad()


@torch.no_grad()
def fill(tensors: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)
