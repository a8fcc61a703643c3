"""LocalTrainer and LocalStrategy on unlike data, at sites and in a cluster of two ranks.

framework_checks.py runs these.
"""

import os
from contextlib import suppress
from itertools import cycle
from unittest import mock

import lightning
import networkx as nx
import pytest
import torch
import torch.distributed as dist
from accelerate.state import AcceleratorState
from lightning.pytorch.callbacks import ModelCheckpoint
from support import assert_near, rows
from torch import nn
from torch.utils.data import DataLoader, IterableDataset
from transformers import EarlyStoppingCallback, TrainingArguments

from dlearn import ATCDIGing, LocalDIGing, Sites, Topology
from dlearn.integrations.lightning import LocalStrategy
from dlearn.integrations.transformers import LocalTrainer
from dlearn.transport import transport_of
from dlearn.transport.memory import MemoryJob
from dlearn.transport.sites import linked

PAIR = Topology.from_matrix([[0.9, 0.1], [0.1, 0.9]])
STEPS, RANK = 10, int(os.environ["RANK"])
QUIET = {"use_cpu": True, "report_to": "none", "disable_tqdm": True}


class Net(lightning.LightningModule):
    def __init__(self, make=None):
        super().__init__()
        self.line, self.make = nn.Parameter(torch.zeros(2)), make

    def forward(self, x, labels):
        logits = self.line[0] * x + self.line[1]
        return {"loss": (logits - labels).square().mean(), "logits": logits}

    def training_step(self, batch):
        return self(**batch)["loss"]

    def configure_optimizers(self):
        return self.make(self)


class Stream(IterableDataset):
    def __iter__(self):
        return cycle(own_rows(RANK, 1))


def own_rows(agent, count):
    """They are all the same, so that their order does not matter."""
    return [{"x": torch.tensor(1.0 - agent), "labels": torch.tensor(1.0 + agent)}] * count


def local_steps(model, **options):
    return LocalDIGing(model, PAIR, 0.1, local_steps=4, **options)


def every_step(model, **options):
    return ATCDIGing(model, PAIR, 0.1, **options)


def assert_as_in_a_plain_loop(model, make):
    models = [Net(), Net()]
    optimizer = make(models)
    for _ in range(STEPS):
        optimizer.zero_grad()
        for agent, own in enumerate(models):
            own(**own_rows(agent, 1)[0])["loss"].backward()
        optimizer.step()
    if isinstance(optimizer, LocalDIGing):
        optimizer.exchange(last=True)
    assert_near(rows([model])[0], rows(models)[RANK], 1e-6)


def trainer_of(folder, make, data, settings=(), **options):
    usual = {
        "max_steps": STEPS,
        "save_steps": 6,
        "logging_steps": 3,
        "lr_scheduler_type": "constant",
    }
    args = TrainingArguments(folder, **QUIET, **{**usual, **dict(settings)})
    model = Net()
    return LocalTrainer(model, args, make(model), train_dataset=data, **options)


def fitted(folder, make, data, devices=1, checkpoint=None, **options):
    saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=6, save_top_k=-1)
    trainer = lightning.Trainer(
        strategy=LocalStrategy(),
        accelerator="cpu",
        devices=devices,
        max_steps=STEPS,
        callbacks=[saver],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    model = Net(make)
    trainer.fit(model, DataLoader(data), ckpt_path=checkpoint)
    return model


def at_sites(folder):
    name, data = ["basel", "bern"][RANK], own_rows(RANK, [3, 6][RANK])
    launcher = ("RANK", "LOCAL_", "WORLD_", "GROUP_", "MASTER_", "TORCHELASTIC")
    plain = {key: value for key, value in os.environ.items() if not key.startswith(launcher)}
    with (
        mock.patch.dict(os.environ, plain, clear=True),
        Sites(folder / "sites.toml", name) as sites,
    ):

        def make(model):
            return local_steps(model, process_group=sites)

        for checkpoint in (None, folder / name / "checkpoint-6"):
            trainer = trainer_of(folder / name, make, data)
            trainer.train(checkpoint)
            assert_as_in_a_plain_loop(trainer.model, local_steps)
        for checkpoint in (None, folder / name / "step=6.ckpt"):
            model = fitted(folder / name, make, data, checkpoint=checkpoint)
            assert_as_in_a_plain_loop(model, local_steps)
        with pytest.raises(ValueError, match="stop alone"):
            fitted(folder / name, make, data, max_time={"hours": 1})
    with mock.patch.dict(os.environ, plain, clear=True):  # Lightning has left its own there.
        a_site_that_comes_back_ends_with_the_others(folder / f"return{RANK}")
    assert not dist.is_initialized()
    AcceleratorState._reset_state(reset_partial_state=True)


def a_site_that_comes_back_ends_with_the_others(folder):
    """Rank 0 tries it with the Trainer, and rank 1 with Lightning."""
    job, taken = MemoryJob(nx.complete_graph(3), timeout=5), []
    # Made once, since that resets what Accelerate's threads share.
    args = TrainingArguments(folder, max_steps=STEPS, save_strategy="no", **QUIET)

    def program(site):
        def count(optimizer, *_):
            taken.append(site.rank)
            if site.rank == 2 and taken.count(2) == 2:
                job.kill(2)
            if site.rank == 0 and optimizer.steps_taken == 4:
                job.start(2)

        def make(model):
            model.optimizer = ATCDIGing(
                model, Topology.ring(3), 0.1, process_group=site, timeout=5, on_lost_rank="continue"
            )
            model.optimizer.register_step_post_hook(count)
            return model.optimizer

        own, data = folder / str(site.rank), own_rows(site.rank, 4)
        if RANK:
            optimizer = fitted(own, make, data).optimizer
        else:
            model = Net()
            optimizer = make(model)
            LocalTrainer(model, args, optimizer, train_dataset=data).train()
        return optimizer.steps_taken, optimizer.step_sizes[0], optimizer.lost_agents

    outcomes = job.run(program)
    assert outcomes == [(STEPS, 0.1 if RANK else 0, [])] * 3, outcomes
    assert 2 < taken.count(2) < STEPS


def in_a_cluster(folder):
    folder, data = folder / "cluster", own_rows(RANK, [8, 24][RANK])
    evaluation_stays_in_its_process(folder, data)
    for source, make in ((data, local_steps), (Stream(), every_step)):
        for checkpoint in (None, folder / "checkpoint-6"):
            trainer = trainer_of(folder, make, source)
            trainer.train(checkpoint)
            assert_as_in_a_plain_loop(trainer.model, make)
            dist.barrier()
    assert_as_in_a_plain_loop(fitted(folder, local_steps, data[:8], 2), local_steps)
    plans_that_would_hang_are_refused(folder, data)
    the_trainer_outlives_rank_0(folder / "loss", data)


def evaluation_stays_in_its_process(folder, data):
    labels, scored = [100.0 * RANK + row for row in range([5, 19][RANK])], []
    trainer = trainer_of(
        folder,
        every_step,
        data,
        {"eval_strategy": "steps", "eval_steps": 5, "save_strategy": "no"},
        eval_dataset=[{"x": torch.tensor(0.0), "labels": torch.tensor(one)} for one in labels],
        compute_metrics=lambda result: scored.append(result.label_ids.tolist()) or {},
    )
    collectives = dict.fromkeys(["all_gather", "all_gather_into_tensor", "broadcast", "barrier"])
    with (
        mock.patch.object(trainer.decentralized, "agree"),
        mock.patch.multiple(dist, **collectives),
    ):
        trainer.train()
    assert scored == [labels] * 2


def plans_that_would_hang_are_refused(folder, data):
    def uneven(model):
        return LocalDIGing(model, PAIR, 0.1, local_steps=[2, 4])

    def lasting(model):
        return every_step(model, on_lost_rank="continue")

    for reason, make, settings, options in [
        ("same max_steps", every_step, {"max_steps": -1}, {}),
        ("between checkpoints", every_step, {"save_strategy": "epoch"}, {}),
        ("metrics of its own", every_step, {}, {"callbacks": [EarlyStoppingCallback]}),
        ("one number", uneven, {}, {}),
    ]:
        with pytest.raises(ValueError, match=reason):
            trainer_of(folder, make, data, settings, **options).train()
    for name in ("max_grad_norm", "learning_rate", "weight_decay"):
        with pytest.warns(UserWarning, match=f"ignores args.{name}"):
            trainer_of(folder, every_step, data, {name: 0.3})
    for reason, make in [
        ("limit_train_batches", every_step),
        ("need all of its ranks", lasting),
        ("no optimizer of dlearn", lambda model: torch.optim.SGD(model.parameters(), 0.1)),
    ]:
        with pytest.raises(ValueError, match=reason):
            fitted(folder, make, data, 2)


def the_trainer_outlives_rank_0(folder, data):
    """To the others, a rank that hangs up has died."""
    links = linked(transport_of(dist.group.WORLD))

    def hang_up(optimizer, *_):
        if RANK == 0 and optimizer.steps_taken == 3:
            links.close()
            raise SystemExit

    trainer = trainer_of(folder, lambda model: every_step(model, on_lost_rank="continue"), data)
    trainer.decentralized.register_step_post_hook(hang_up)
    with suppress(SystemExit):
        trainer.train()
    if RANK == 1:
        assert trainer.decentralized.lost_agents == [0]
        model = Net()
        optimizer = ATCDIGing(model, Topology.ring(1), 0.1)
        optimizer.load_state_dict(torch.load(folder / f"checkpoint-{STEPS}" / "optimizer.pt"))
        assert rows([model]).equal(rows([trainer.model]))
