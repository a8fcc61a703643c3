"""The Hugging Face Trainer, in which nothing but the optimizer talks to other ranks."""

import copy
import warnings
from types import SimpleNamespace
from typing import Any

from accelerate import Accelerator, DistributedType
from torch import nn
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback, TrainingArguments
from transformers.trainer_utils import has_length

from dlearn.errors import InputError
from dlearn.integrations.plan import Plan
from dlearn.optim.optimizer import DecentralizedOptimizer

__all__ = ["LocalTrainer"]

BY_METRIC = (
    "each rank has metrics of its own, so with {} they would not all stop, save or load at the "
    "same step: leave it out"
)


class LocalTrainer(Trainer):
    """A Trainer whose data, gradients, predictions and metrics stay in their process.

    Each rank trains on all of its `train_dataset`, and scores all of its `eval_dataset`. Rank 0 of
    a cluster writes one checkpoint for all, and each site its own.

    Args:
        model: this agent's.
        args: the step size, weight decay and clipping are the optimizer's, and not these.
        optimizer: any of dlearn's. Or give it with a scheduler, as `optimizers=`.
        options: the Trainer's other arguments.

    >>> from dlearn import LocalDIGing, Topology
    >>> def fine_tune(model, rows):
    ...     args = TrainingArguments("runs", max_steps=640)
    ...     ring = Topology.ring(args.world_size)
    ...     optimizer = LocalDIGing(model.to(args.device), ring, lr=0.01)
    ...     LocalTrainer(model, args, optimizer, train_dataset=rows).train()
    """

    def __init__(
        self,
        model: nn.Module,
        args: TrainingArguments,
        optimizer: DecentralizedOptimizer | None = None,
        **options: Any,
    ) -> None:
        paired, scheduler = options.pop("optimizers", (None, None))
        optimizer = optimizer or paired
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise TypeError(f"LocalTrainer needs an optimizer of dlearn, got {optimizer!r}")
        self.decentralized, self._plan = optimizer, Plan(optimizer, args.world_size)
        _check(args, self._plan)
        local = _local_arguments(args, self._plan)
        super().__init__(model=model, args=local, optimizers=(optimizer, scheduler), **options)
        self.add_callback(_FollowPlan(self._plan))

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        accelerator = self.accelerator
        accelerator.__class__ = _LocalAccelerator  # The Trainer takes no class of ours.
        accelerator.rng_types = []  # Loaders would share their generators.
        accelerator.dataloader_config.dispatch_batches = False  # Rank 0 would read for all.
        self.gather_function = accelerator.gather_for_metrics

    def train(self, *args: Any, **options: Any) -> Any:
        """As the Trainer's. Every rank must call it."""
        stops = any(
            isinstance(one, EarlyStoppingCallback) for one in self.callback_handler.callbacks
        )
        if stops and self._plan.transport.size > 1:
            raise InputError(BY_METRIC.format("EarlyStoppingCallback"))
        return super().train(*args, **options)

    def save_model(self, *args: Any, **options: Any) -> None:
        """Each checkpoint starts here, on every rank."""
        is_checkpoint = self.is_in_train and self.control.should_save
        if is_checkpoint and self._plan.is_cluster and not self.args.save_only_model:
            self.decentralized.consolidate_state_dict()
        _renumber(self.args, self._plan)
        super().save_model(*args, **options)


class _LocalAccelerator(Accelerator):
    """It acts as if its process were the only one, and leaves Accelerate's global state alone."""

    distributed_type, num_processes, process_index = DistributedType.NO, 1, 0

    def prepare_optimizer(self, optimizer: Any, device_placement: Any = None) -> Any:
        return super().prepare_optimizer(optimizer, False)  # It would copy and reload the state.

    def keep(self, values: Any, *args: Any, **options: Any) -> Any:
        return values

    gather = gather_for_metrics = pad_across_processes = keep


class _FollowPlan(TrainerCallback):
    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        facts = {"the number of steps (give all the same max_steps)": state.max_steps}
        if self._plan.is_cluster:
            saves = state.save_steps if args.save_strategy == "steps" else None
            if args.save_strategy == "epoch":
                if not has_length(parts["train_dataloader"]):
                    raise InputError('a stream has no known epochs: use save_strategy="steps"')
                saves = -(-len(parts["train_dataloader"]) // args.gradient_accumulation_steps)
            facts['the steps between checkpoints (use save_strategy="steps")'] = saves
        missed = self._plan.begin(facts, state.global_step)
        state.global_step += missed
        if args.lr_scheduler_type not in ("reduce_lr_on_plateau", "greedy"):
            with warnings.catch_warnings(action="ignore"):  # that it runs ahead of the optimizer
                for _ in range(missed):
                    parts["lr_scheduler"].step()

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._plan.after_step(is_last=control.should_training_stop)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._plan.end()
        _renumber(args, self._plan)


def _check(args: TrainingArguments, plan: Plan) -> None:
    if args.deepspeed or args.fsdp or args.parallelism_config:
        raise InputError("LocalTrainer keeps a whole model in each process: drop DeepSpeed or FSDP")
    if plan.is_cluster and args.load_best_model_at_end:
        raise InputError(BY_METRIC.format("load_best_model_at_end"))
    if plan.is_cluster and args.save_strategy == "best":
        raise InputError(BY_METRIC.format('save_strategy="best"'))
    optimizer = plan.optimizer
    in_force = {
        "learning_rate": optimizer.defaults["lr"],
        "weight_decay": optimizer.defaults.get("weight_decay"),
        "max_grad_norm": optimizer.prepared_engine().max_grad_norm,
    }
    for name, value in in_force.items():
        if getattr(args, name) not in (0, value, getattr(TrainingArguments, name)):
            warnings.warn(
                f"dlearn: LocalTrainer ignores args.{name}, and the optimizer has {value}. Give it "
                "to the optimizer.",
                stacklevel=3,
            )


def _local_arguments(args: TrainingArguments, plan: Plan) -> TrainingArguments:
    """A copy under which the Trainer makes no collective call, yet knows who writes files."""
    local, is_cluster = copy.copy(args), plan.is_cluster
    local.max_grad_norm, local.average_tokens_across_devices = 0, False
    local.save_on_each_node = False  # Only one rank has all agents' state.
    local.distributed_state = SimpleNamespace(
        distributed_type=DistributedType.NO,
        num_processes=plan.transport.size if is_cluster else 1,
        process_index=plan.transport.rank if is_cluster else 0,
        local_process_index=args.local_process_index if is_cluster else 0,
        is_main_process=plan.transport.is_main,
        is_local_main_process=args.local_process_index == 0,
    )
    return local


def _renumber(args: Any, plan: Plan) -> None:
    """After a loss the first survivor writes, and the checkpoint is that of a smaller job."""
    if plan.is_cluster:
        rank, lost = plan.transport.rank, plan.optimizer.lost_agents
        args.distributed_state.process_index = rank - sum(agent < rank for agent in lost)
