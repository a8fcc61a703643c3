"""One step on the agents' own tensors: gather them, run the engine, and write the result back."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dlearn.engine.audit import Audit
from dlearn.engine.engine import Engine
from dlearn.optim import groups, in_place, warm_up
from dlearn.optim.agents import Group
from dlearn.optim.gradients import Gradients
from dlearn.optim.inner_optimizers import InnerOptimizers
from dlearn.optim.layout import Layout
from dlearn.optim.parameter_states import ParameterStates
from dlearn.optim.shared_lr import SharedLr
from dlearn.tensors import on_host

FROZEN = (
    "dlearn: a parameter has a gradient, but its requires_grad is off at step(), so it counts as "
    "frozen and does not move. To train it, leave requires_grad on until after step(); to freeze "
    "it, set its grad to None."
)
SEEDED_NOISE = (
    "dlearn: Opacus draws its noise and batches from torch's generator, unless it has its own, and "
    "that has a chosen seed. A site with the same seed, or one that guesses it, can subtract the "
    "noise. Call torch.seed() after you build the model."
)
CHOSEN_SEEDS = 2**36  # Those of torch.seed() have 53 bits or more.


class Stepper:
    """Keeps the engine in line with parameters and groups, which a user may change at any time."""

    def __init__(
        self,
        engine: Engine,
        reader: groups.GroupReader,
        local: InnerOptimizers | None,
        states: ParameterStates,
    ) -> None:
        self._engine, self._reader, self._local, self._states = engine, reader, local, states
        self._layout: Layout | None = None
        self._options: groups.Options | None = None
        self.audit, self._shared_lr = Audit(), SharedLr()
        self._may_work_in_place = local is not None and in_place.suits(engine.algorithm)
        self._warned: set[str] = set()
        self.started_apart = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_layout": None}  # A copy must bind its own local optimizers.

    def reset(self) -> None:
        """Look at the parameters and the groups anew."""
        self._layout = None

    def has_current_layout(self) -> bool:
        return self._layout is not None and self._layout.is_current()

    def layout(self) -> Layout:
        """It is built anew if parameters were added, frozen, thawed, cast or moved."""
        engine = self._engine
        progress = engine.state["progress"]
        if not progress:  # at the start, or after the user cleared the state
            progress.update(step=0, active=[], widths=[])
            engine.mixer.restore({})
            self._layout = None
            if self._local:
                self._local.start()
            self._states.show()
        if self._layout is None or not self._layout.is_current():
            layout = Layout(self._reader.slots, self._reader.placement.held)
            if not layout.active:
                return layout
            self._states.take_edits()
            layout.adopt(
                engine.state, progress["active"], progress["widths"], engine.algorithm.positions
            )
            progress.update(active=layout.active, widths=layout.widths)
            engine.subject = repr(tuple(layout.active))
            if self._local:
                self._local.bind(layout)
            self._states.show()
            self._layout, self._options = layout, None
        return self._layout

    def prepare(self, param_groups: Sequence[Group], layout: Layout) -> None:
        """Set the engine to the groups' options."""
        engine = self._engine
        self._states.take_edits()
        if self._local:
            self._local.pass_on(param_groups)
        if self._options is not None and self._options.match(param_groups):
            return
        for group in param_groups:
            engine.algorithm.check_steps(groups.steps_of(group))
        engine.settings = groups.settings_of(param_groups, layout, self._reader)
        self._options = groups.Options(param_groups)

    def after_step(self, param_groups: Sequence[Group]) -> None:
        """Show the user what the step has left in the state and in the groups."""
        self._states.after_step()
        if self._local:
            self._local.show_notes(param_groups)

    def after_loading(self, param_groups: Sequence[Group]) -> None:
        self.reset()
        self._states.show()
        if self._local:  # The groups may be those that another rank saved.
            self._local.show_notes(param_groups, only_known=True)

    @torch.inference_mode(False)
    @torch.no_grad()
    def switch(self, mode: str, param_groups: Sequence[Group], layout: Layout) -> None:
        """Have the inner optimizers move the parameters for "train" or for "eval"."""
        assert self._local
        self.prepare(param_groups, layout)
        x = layout.parameters()
        self._local.switch(mode, x)
        layout.scatter(x)
        self._local.show_notes(param_groups)

    def gradients(
        self, layout: Layout, has_data: bool, scale: Tensor | None, overflow: Tensor | None
    ) -> Gradients:
        """Finite ones. `scale` and `overflow` are a GradScaler's. It waits once for the device."""
        engine, is_whole = self._engine, not self._works_in_place(layout)
        g = Gradients(layout, engine.finished_rows(), scale, not has_data, is_whole)
        flags = [] if overflow is None else [torch.as_tensor(overflow)]
        g.norms, *rest = on_host(g.norms, *flags, *self._shared_lr.unread)
        self._shared_lr.compare(engine, rest[len(flags) :])
        if flags and rest[0]:
            g = Gradients(layout, [], None, True, is_whole)
            g.norms = torch.zeros(len(g.rows), dtype=layout.dtype)
        if math.isfinite(g.norms.max().item()):
            return g
        is_finite = (g.rows if is_whole else g.read()).isfinite().all(dim=1)
        if is_finite.all():  # Large finite values can overflow a norm too.
            return g
        placement = self._reader.placement
        agent = placement.held[int(is_finite.int().argmin())]
        remedy = "Check that agent's data, or lower lr."
        if placement.transport.size > 1:
            remedy += " Its neighbours are waiting: to skip the batch, call zero_grad() and step()."
        raise FloatingPointError(
            f"agent {agent} has a non-finite gradient at step {engine.steps_taken}; nothing "
            f"was changed. {remedy}"
        )

    def warn_of_habits(self, layout: Layout) -> None:
        if FROZEN not in self._warned and layout.has_frozen_gradient():
            self._warn(FROZEN)
        # Opacus leaves this on its parameters. The check is local: a seed must not be compared.
        if layout.active and hasattr(layout.slots[layout.active[0]].tensors[0], "summed_grad"):
            is_shared = self._reader.placement.transport.size > 1
            if is_shared and torch.initial_seed() < CHOSEN_SEEDS:
                self._warn(SEEDED_NOISE)

    def advance(self, param_groups: Sequence[Group], layout: Layout, g: Gradients) -> None:
        engine = self._engine
        self.prepare(param_groups, layout)
        self.audit.before_step(engine, g.rows, g.norms)
        if self._local and self._works_in_place(layout):
            in_place.advance(engine, self._local, layout, g)
        elif engine.algorithm.divides_by_max_lr:
            lrs = [float(group["lr"]) for group in param_groups]
            with self._shared_lr.travelling(engine, lrs):
                warm_up.follow_schedule(engine, layout, lrs, self.started_apart)
                x = engine.advance(layout.parameters(), g.rows)
            layout.scatter(x)
        else:
            layout.scatter(engine.advance(layout.parameters(), g.rows))

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=5)

    def _works_in_place(self, layout: Layout) -> bool:
        return self._may_work_in_place and sum(layout.widths) >= in_place.MIN_WIDTH
