"""`AgentStack`: many copies of a module, run as one batched call."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from dlearn.errors import InputError, check_count
from dlearn.modules import (
    copy_module,
    filled_copy,
    learned_buffers,
    map_nested,
    named_tensors,
    warn_if_apart,
)
from dlearn.transport.placement import Placement

log = logging.getLogger(__name__)

# Recurrent layers have no batching rule. vmap joins the agents' embedding tables into one, where
# padding_idx and the range check no longer hold.
UNBATCHABLE = (nn.RNNBase, nn.RNNCellBase, nn.Embedding, nn.EmbeddingBag)
# Tells an optimizer that a parameter stacks this many agents, in whatever group it comes.
AGENTS_MARK = "_dlearn_agents"


class AgentStack(nn.Module):
    """n copies of `model`. Every parameter and buffer gains a first axis, one entry per agent.

    Tensor arguments and outputs have the agents on their first axis too. A module that
    `torch.vmap` cannot batch is run agent by agent, with the same result.

    Args:
        model: the module to copy. It is left as it is.
        n: the number of agents in this process.

    >>> stack = AgentStack(nn.Linear(3, 2), 4)
    >>> stack(torch.zeros(4, 10, 3)).shape
    torch.Size([4, 10, 2])
    """

    def __init__(self, model: nn.Module, n: int) -> None:
        super().__init__()
        self.n = check_count("the number of agents", n)
        if any(nn.parameter.is_lazy(tensor) for tensor in named_tensors(model).values()):
            raise InputError("the model has lazy parameters: run one batch through it first")
        self.module = copy_module(model)
        self.training = model.training
        for tensor in named_tensors(self.module).values():
            tensor.data = torch.stack([tensor.data] * self.n)
        self._places = _places(self.module)
        self._batched = not any(isinstance(part, UNBATCHABLE) for part in model.modules())
        self._mark()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mark()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The model's outputs for all agents. Arguments that are not tensors go to each alike."""
        inputs = self._inputs_among((args, kwargs))
        tensors = named_tensors(self.module)

        def call(own: dict[str, Tensor], own_inputs: list[Tensor]) -> Any:
            left = iter(own_inputs)
            given = map_nested(
                lambda leaf: next(left) if isinstance(leaf, Tensor) else leaf, (args, kwargs)
            )
            return self._call(own, *given)

        if self._batched:
            buffers = [(buffer, buffer.clone()) for buffer in self.module.buffers()]
            try:
                return vmap(call, randomness="different")(tensors, inputs)
            except (RuntimeError, ValueError) as error:
                for buffer, before in buffers:
                    buffer.data.copy_(before)
                outputs = self._loop(call, tensors, inputs)  # A real fault raises again here.
                log.info("The model cannot be batched, so its agents run in turn: %s", error)
                self._batched = False
                return outputs
        return self._loop(call, tensors, inputs)

    def agent(self, index: int) -> nn.Module:
        """A copy of one agent's model.

        Args:
            index: the agent's place in this stack.

        >>> AgentStack(nn.Linear(3, 2), 4).agent(0).weight.shape
        torch.Size([2, 3])
        """
        if not -self.n <= index < self.n:
            raise IndexError(f"there is no agent {index} in a stack of {self.n}")
        return self._reduced(lambda tensor: tensor[index])

    def average(self) -> nn.Module:
        """A model with the agents' mean parameters and buffers; counters take their largest.

        >>> AgentStack(nn.Linear(3, 2), 4).average().weight.shape
        torch.Size([2, 3])
        """
        placement = Placement.alone(self.n)
        for name in learned_buffers(self.module):
            warn_if_apart(name, placement.consensus_error(self.module.get_buffer(name)))
        return self._reduced(placement.average)

    def _mark(self) -> None:
        for parameter in self.parameters():
            setattr(parameter, AGENTS_MARK, self.n)

    def _reduced(self, reduce: Callable[[Tensor], Tensor]) -> nn.Module:
        tensors = named_tensors(self.module)
        return filled_copy(self.module, {name: reduce(value) for name, value in tensors.items()})

    def _call(self, tensors: dict[str, Tensor], args: Any, kwargs: Any) -> Any:
        own = {place: tensors[name] for place, name in self._places.items()}
        output = functional_call(self.module, own, args, kwargs, tie_weights=False)
        for place, name in self._places.items():
            if own[place] is not tensors[name]:  # The module replaced a buffer with a new one.
                tensors[name].copy_(own[place].detach())
        return output

    def _loop(
        self, call: Callable[..., Any], tensors: dict[str, Tensor], inputs: list[Tensor]
    ) -> Any:
        rows = {name: _Rows.apply(tensor) for name, tensor in self.module.named_parameters()}
        outputs = []
        for agent in range(self.n):
            # `.data` gives each agent's buffers their own version count, as separate models have.
            own = {
                name: rows[name][agent] if name in rows else tensor[agent].data
                for name, tensor in tensors.items()
            }
            outputs.append(call(own, [stacked[agent] for stacked in inputs]))
            for name, tensor in own.items():
                if tensor.data_ptr() != (home := tensors[name].data[agent]).data_ptr():
                    home.copy_(tensor.data)  # The module assigned to `.data`.
        return map_nested(_stack_outputs, *outputs)

    def _inputs_among(self, arguments: Any) -> list[Tensor]:
        leaves: list[Any] = []

        def note(leaf: Any) -> Any:
            leaves.append(leaf)
            return leaf

        map_nested(note, arguments)
        inputs = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        for stacked in inputs:
            if stacked.shape[:1] != (self.n,):
                raise InputError(
                    f"a stack of {self.n} agents takes inputs of shape [{self.n}, batch, ...], "
                    f"got {list(stacked.shape)}"
                )
        return inputs


def find_stack(model: object) -> AgentStack | None:
    """The stack that `model` is, or that it merely wraps, as `torch.compile` does."""
    while isinstance(model, nn.Module) and not isinstance(model, AgentStack):
        children = list(model.children())
        model = children[0] if len(children) == 1 else None
    return model if isinstance(model, AgentStack) else None


def _stack_outputs(first: Any, *others: Any) -> Any:
    if isinstance(first, Tensor):
        return torch.stack([first, *others])
    if isinstance(first, int | float | str | None) and all(other == first for other in others):
        return first
    raise InputError(
        f"a stack cannot join the agents' outputs of type {type(first).__name__}: return "
        "tensors, alone or in tuples, lists and dicts, or use a list of models"
    )


def _places(module: nn.Module) -> dict[str, str]:
    """Each attribute that holds a tensor, and that tensor's name.

    Torch's own tying visits a layer that is used twice two times, and then fails to restore it.
    """
    names = {tensor: name for name, tensor in named_tensors(module).items()}
    return {
        place: names[tensor]
        for prefix, part in module.named_modules()
        for members in (part.named_parameters, part.named_buffers)
        for place, tensor in members(prefix, recurse=False, remove_duplicate=False)
    }


class _Rows(torch.autograd.Function):
    """`unbind`, but each row has its own version count, and its gradient may be sparse."""

    @staticmethod
    def forward(ctx: Any, stacked: Tensor) -> tuple[Tensor, ...]:
        return tuple(row.data for row in stacked)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return torch.stack([gradient.to_dense() for gradient in gradients])
