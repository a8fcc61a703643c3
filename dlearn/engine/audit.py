"""Looks at all agents' gradients now and then, for what would silently move a run's limit."""

import warnings

import torch
from torch import Tensor

from dlearn.engine.engine import Engine
from dlearn.tensors import on_host

EVERY = 64  # steps
FIRST_LOOK = 2
# Rounding errors are repaired once the gradients have fallen this far below their peak.
FALL = 64

AVERAGED = (
    "dlearn: all ranks have identical gradients, so this run is not decentralized. Either "
    "DistributedDataParallel averages them, or all ranks read the same data. Use the model without "
    "that wrapper. Lightning, Accelerate and the Hugging Face Trainer add it by themselves: "
    "docs/frameworks.md shows how to keep gradients local."
)
CLIPPED = (
    "dlearn: the gradient of agent {} keeps the norm {:.3g} while its direction changes, as after "
    "clip_grad_norm_. That biases the model, since an agent's own gradient is not zero at the "
    "optimum. Remove the clipping, and give the optimizer max_grad_norm={:.3g} instead."
)


def is_due(engine: Engine) -> bool:
    return engine.clock == FIRST_LOOK or (engine.clock > 0 and engine.clock % EVERY == 0)


class Audit:
    """Its memory is the part "audit" of the engine's state, with a number per agent."""

    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._last: tuple[Tensor, Tensor] | None = None
        self._steady: Tensor | int = 0  # for how many steps each agent's norm has stood still

    def before_step(self, engine: Engine, g: Tensor, norms: Tensor) -> None:
        """`norms`, on the host, has those of the rows. A sample of g's columns will do.

        Every rank must call it.
        """
        self.watch_for_clipping(engine, g, norms)
        self.before_mixing(engine, g, norms)

    def before_mixing(self, engine: Engine, g: Tensor, norms: Tensor) -> None:
        """The part that talks to other ranks, when it `is_due`."""
        memory = engine.state["audit"]
        memory["recent"] = torch.maximum(memory.get("recent", norms).to(norms), norms)
        if is_due(engine):
            self._look(engine, g, norms)

    def _look(self, engine: Engine, g: Tensor, norms: Tensor) -> None:
        """Σy = Σg holds only up to the rounding of the largest values that it ever held."""
        memory, matrices = engine.state["audit"], engine.state["algorithm"].values()
        shape = (len(g), sum(engine.state["progress"].get("widths", g.shape[1:])))
        sizes = [rows.norm(dim=1) for rows in matrices if getattr(rows, "shape", None) == shape]
        part, *sizes = on_host(g.view(-1)[::3].sum(), *sizes)
        recent = torch.stack([memory.pop("recent"), *sizes]).amax(0)
        peak = memory["peak"] = torch.maximum(memory.get("peak", recent).to(recent), recent)
        mark = part.double() + norms.norm()
        own = torch.stack([recent.max().double(), peak.max().double(), mark, -mark])
        now, once, high, minus_low = engine.relay.reduce(engine.clock, own, torch.maximum, "audit")
        if once > FALL * now:
            engine.rebalance()
            memory["peak"] = recent
        if len(g) < engine.placement.n and high == -minus_low != 0:
            self._warn(AVERAGED)

    def watch_for_clipping(self, engine: Engine, g: Tensor, norms: Tensor) -> None:
        if CLIPPED in self._warned or engine.placement.n == 1:
            return
        step = engine.steps_taken
        if step >= 16 and step % EVERY >= 6:  # Short looks cost next to nothing.
            self._last, self._steady = None, 0
            return
        sample = g[:, :: max(g.shape[1] // 256, 1)].clone()
        if self._last is not None and self._last[1].shape == sample.shape:
            last_norms, last_sample = self._last
            suspect = (norms - last_norms.to(norms)).abs() < 2e-6 * norms
            if suspect.any():  # Only then does it wait for the device.
                turned = (sample - last_sample.to(g)).norm(dim=1) > 1e-2 * sample.norm(dim=1)
                suspect &= turned.cpu()
            self._steady = steady = (self._steady + 1) * suspect
            if steady.max() >= 3:
                row = int(steady.argmax())
                self._warn(CLIPPED, engine.placement.held[row], norms[row], norms[row])
        self._last = norms, sample

    def _warn(self, message: str, *details: object) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message.format(*details), stacklevel=2)
