"""Lightning, with gradients, buffers and data that stay in their process."""

import warnings
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer
from lightning.pytorch.strategies import DDPStrategy
from torch.optim import Optimizer

from dlearn.errors import InputError
from dlearn.integrations.plan import Plan
from dlearn.optim.optimizer import DecentralizedOptimizer

__all__ = ["LocalStrategy"]


class LocalStrategy(DDPStrategy):
    """One agent in each process, for a module whose `configure_optimizers` returns one of dlearn's.

    Each rank reads all of its own data. Rank 0 of a cluster writes one checkpoint for all. A site
    runs with `devices=1`, and writes its own.

    Args:
        options: those of `DDPStrategy` that concern the processes, such as `start_method`.

    >>> import lightning
    >>> def fit(module, loader):
    ...     lightning.Trainer(strategy=LocalStrategy(), max_steps=640).fit(module, loader)
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._plans: dict[Optimizer, Plan] = {}
        self._last_step: float = 0
        self._has_missed_steps = False

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        return {"num_replicas": 1, "rank": 0}

    def configure_ddp(self) -> None:
        """Leave the model unwrapped."""

    def setup_distributed(self) -> None:
        self.set_world_ranks()
        if self.world_size > 1:  # A site must not open torch's store, which anyone may use.
            super().setup_distributed()

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn == "fit":
            super().setup(trainer)
            ours = [one for one in self.optimizers if isinstance(one, DecentralizedOptimizer)]
            self._plans = {one: Plan(one, self.world_size) for one in ours}
            self._check(trainer)
            return
        # DDPStrategy would also copy rank 0's model over every agent's.
        assert self.accelerator
        assert self.model
        self.accelerator.setup(trainer)
        self.precision_plugin.convert_module(self.model)
        self.model_to_device()
        self.setup_precision_plugin()

    def on_train_start(self) -> None:
        trainer = self._trainer
        steps, missed = trainer.estimated_stepping_batches, 0
        facts = {"the number of steps (give all the same max_steps)": steps}
        if self.world_size > 1:  # They meet at the end of each epoch.
            batches = trainer.num_training_batches
            facts["the batches in an epoch (set limit_train_batches)"] = batches
        for plan in self._plans.values():
            missed = plan.begin(facts, trainer.global_step)
        self._last_step, self._has_missed_steps = steps - missed, missed > 0
        with warnings.catch_warnings(action="ignore"):  # that it runs ahead of the optimizer
            for config in trainer.lr_scheduler_configs:
                if config.interval == "step" and not config.reduce_on_plateau:
                    for _ in range(missed // config.frequency):
                        config.scheduler.step()  # type: ignore[call-arg]

    def optimizer_step(self, optimizer: Optimizer, *args: Any, **options: Any) -> Any:
        loss = super().optimizer_step(optimizer, *args, **options)
        is_last = self._trainer.global_step + 1 == self._last_step and len(self.optimizers) == 1
        if optimizer in self._plans:
            self._plans[optimizer].after_step(is_last)
        if is_last and self._has_missed_steps:
            self._trainer.should_stop = True
        return loss

    def on_train_end(self) -> None:
        for plan in self._plans.values():
            plan.end()

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        return super().optimizer_state(optimizer) if self.world_size > 1 else optimizer.state_dict()

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module
        return self.lightning_module.trainer

    def _check(self, trainer: Trainer) -> None:
        if not self._plans:
            raise InputError(
                "configure_optimizers returned no optimizer of dlearn, so under LocalStrategy each "
                "process would train alone"
            )
        for plan in self._plans.values():
            if trainer.gradient_clip_val and plan.transport.size > 1:
                raise InputError(
                    "gradient_clip_val clips each agent's own gradient, which biases the model: "
                    "give max_grad_norm to the optimizer instead"
                )
            if plan.transport.between_sites and any(map(_stops_by_itself, trainer.callbacks)):  # type: ignore[attr-defined]
                raise InputError("with EarlyStopping or max_time one site would stop alone")
            if self.world_size > 1 and plan.transport.between_sites:
                raise InputError("only rank 0 would save: start each site alone, with devices=1")
            if self.world_size > 1 and plan.optimizer.on_lost_rank == "continue":
                raise InputError(
                    "Lightning's own calls need all of its ranks, unlike "
                    'on_lost_rank="continue": make each process a site, with Sites'
                )


def _stops_by_itself(callback: object) -> bool:
    is_timed = isinstance(callback, Timer) and callback.time_remaining() is not None
    return is_timed or isinstance(callback, EarlyStopping)
