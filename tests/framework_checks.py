"""Runs the frameworks' examples on two ranks, as written and with one line changed at a time.

test_frameworks.py starts it. All checks share one launch, as the imports take most of the time.
"""

import copy
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from support import ROOT
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, DistributedSampler

from dlearn import ATCDIGing, Topology

# On a ring of two, one mix makes the agents equal, which would hide whose parameters were loaded.
SLOW_PAIR = Topology.from_matrix([[0.9, 0.1], [0.1, 0.9]])
EPOCHS, STEPS = 3, 12


class Example:
    def __init__(self, name, checkpoint, without_lines, decays):
        self.name, self.checkpoint, self.without_lines = name, checkpoint, without_lines
        self.decays = decays
        self.runs = 0

    def run(self, edits=None, checkpoint=None):
        """The script's variables, with "start" for its first model and "said" for our warnings."""
        path = ROOT / "examples" / f"{self.name}_loop.py"
        source = path.read_text()
        for old, new in (edits or {}).items():
            assert source.count(old) == 1, old
            source = source.replace(old, new)
        self.runs += 1
        folder = Path(sys.argv[1], f"{self.name}{self.runs}", f"rank{dist.get_rank()}")
        names = {"__name__": "__main__"}

        def optimizer(model, topology, **options):
            assert topology.n == 2
            names["start"] = copy.deepcopy(model.state_dict())
            return ATCDIGing(model, SLOW_PAIR, **options)

        with (
            mock.patch("sys.argv", [str(path), str(folder), *filter(None, [checkpoint])]),
            mock.patch("dlearn.ATCDIGing", optimizer),
            mock.patch("torch.distributed.destroy_process_group"),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            exec(compile(source, path, "exec"), names)
        dist.barrier()
        said = " ".join(str(one.message) for one in caught if "dlearn:" in str(one.message))
        return {**names, "said": said, "folder": folder}

    def plain_loop(self, run, autocast=False):
        """The same training with torch alone."""
        model, data = copy.deepcopy(run["model"]).train(), run["data"]
        model.load_state_dict(run["start"])
        optimizer = ATCDIGing(
            model, SLOW_PAIR, lr=0.01, optimizer_class=torch.optim.AdamW, max_grad_norm=1.0
        )
        sampler = DistributedSampler(data, 1, 0, seed=run["args"].seed if "args" in run else 0)
        step = 0
        for epoch in range(EPOCHS):
            sampler.set_epoch(epoch)
            for batch in DataLoader(data, 16, sampler=sampler):
                if self.decays:
                    optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / STEPS)
                optimizer.zero_grad()
                with torch.autocast("cpu", enabled=autocast):
                    loss = loss_of(model, batch)
                loss.backward()
                optimizer.step()
                step += 1
        return model


LIGHTNING = Example("lightning", "epoch=0.ckpt", {"=LocalStrategy()": "='ddp'"}, False)
ACCELERATE = Example("accelerate", "epoch-0", {", evaluation_mode=True": ""}, True)
# Its checkpoint lies inside an epoch.
PLAIN_TRAINER = "__import__('transformers').Trainer(model, args, optimizers=(optimizer, None),"
HUGGINGFACE = Example(
    "huggingface", "checkpoint-6", {"LocalTrainer(model, args, optimizer,": PLAIN_TRAINER}, True
)


def loss_of(model, batch):
    if isinstance(batch, dict):
        return model(**batch).loss
    return nn.functional.mse_loss(getattr(model, "net", model)(batch[0]), batch[1])


def distance(first, second):
    """Over parameters and buffers."""
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return max((one - other).abs().max().item() for one, other in pairs)


def gap_between_ranks(model):
    both = [None, None]
    dist.all_gather_object(both, parameters_to_vector(model.parameters()).detach())
    return (both[0] - both[1]).abs().max().item()


def check_example(example):
    run = example.run()
    assert run["said"] == ""
    assert distance(run["model"], example.plain_loop(run)) < 1e-6
    assert gap_between_ranks(run["model"]) > 1e-3

    # Rank 1 was given its own folder, and wrote only its random state there, if anything.
    first, second = (run["folder"].with_name(name) for name in ("rank0", "rank1"))
    written = [path for path in second.rglob("*") if path.is_file()]
    assert all(path.name.startswith(("rng_state", "random_states")) for path in written)
    resumed = example.run(checkpoint=str(first / example.checkpoint))
    assert distance(resumed["model"], run["model"]) == 0
    assert not (resumed["folder"].with_name("rank0") / example.checkpoint).exists()  # no restart

    assert "DistributedDataParallel" in example.run(example.without_lines)["said"]
    return run


def check_line_matters(example, run, line):
    assert distance(example.run({line: ""})["model"], run["model"]) > 1e-4, line


def check_lightning():
    run = check_example(LIGHTNING)

    # Neither kind of validation copies rank 0's model over the others.
    hook = "    def validation_step(self, batch): ...\n    def training_step"
    loader = "DataLoader(data, 64), ckpt_path="
    validated = LIGHTNING.run({"    def training_step": hook, "ckpt_path=": loader})
    assert distance(validated["model"], run["model"]) == 0
    validated["trainer"].validate(validated["model"], DataLoader(run["data"], 64), verbose=False)
    assert distance(validated["model"], run["model"]) == 0


def check_lightning_precision_on_two_ranks():
    def options(text):
        return {"logger=False,": f"logger=False, {text},"}

    run = LIGHTNING.run(options("precision='bf16-mixed'"))
    assert distance(run["model"], LIGHTNING.plain_loop(run, autocast=True)) < 1e-6
    with pytest.raises(ValueError, match="max_grad_norm"):
        LIGHTNING.run(options("gradient_clip_val=0.1"))


def check_lightning_precision_on_one_process():
    import lightning  # Not at the top, as pytest imports this file in its search for doctests.
    from lightning.pytorch.plugins import MixedPrecision

    class Module(lightning.LightningModule):
        def __init__(self, make):
            super().__init__()
            torch.manual_seed(0)
            self.net, self.make = nn.Linear(3, 1), make

        def training_step(self, inputs):
            return self.net(inputs).square().mean()

        def configure_optimizers(self):
            return self.make(self.parameters())

    def fit(make, precision, clip):
        scaler = torch.amp.GradScaler("cpu", 8.0) if precision == "16-mixed" else None
        module = Module(make)
        lightning.Trainer(
            accelerator="cpu",
            devices=1,
            plugins=[MixedPrecision(precision, "cpu", scaler)],
            gradient_clip_val=clip,
            max_steps=3,
            barebones=True,
        ).fit(module, DataLoader(torch.ones(4, 3)))
        return module

    def ours(parameters):
        return ATCDIGing(parameters, Topology.ring(1), 0.1)

    for precision in ("bf16-mixed", "16-mixed"):
        sgd = fit(lambda parameters: torch.optim.SGD(parameters, 0.1), precision, 0.1)
        assert distance(fit(ours, precision, 0.1), sgd) < 1e-6
        assert distance(fit(ours, precision, None), sgd) > 1e-2


def check_accelerate():
    run = check_example(ACCELERATE)
    check_line_matters(ACCELERATE, run, ", step_scheduler_with_optimizer=False")


def check_opacus():
    def run(source):
        names = {}
        with (
            mock.patch("torch.distributed.destroy_process_group"),
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            exec(source, names)
        weight, noises = names["model"].weight, [None, None]
        dist.all_gather_object(noises, (100 * weight.grad - weight.summed_grad).flatten())
        is_warned = any("subtract the noise" in str(one.message) for one in caught)
        return names, (noises[0] - noises[1]).std() / 2**0.5, is_warned

    source = (ROOT / "examples" / "private_loop.py").read_text()
    source = source.replace('dist.init_process_group("gloo")', "")
    with mock.patch("torch.seed", partial(torch.manual_seed, 2**50 + dist.get_rank())):
        names, noise_left, is_warned = run(source)
    assert names["accuracy"] > 0.9
    assert names["privacy"].accountant.history == [(1.5, 0.05, 60)]
    assert (1 < noise_left < 2, is_warned) == (True, False)
    _, noise_left, is_warned = run(source.replace("torch.seed()", ""))
    assert (noise_left < 1e-4, is_warned) == (True, True)


if __name__ == "__main__":
    import integration_checks

    integration_checks.at_sites(Path(sys.argv[1]))
    dist.init_process_group("gloo")
    check_lightning()
    check_lightning_precision_on_two_ranks()
    check_lightning_precision_on_one_process()
    check_accelerate()
    check_opacus()
    check_example(HUGGINGFACE)
    integration_checks.in_a_cluster(Path(sys.argv[1]))
    dist.barrier()
    print(f"rank {dist.get_rank()} passed", flush=True)
    dist.destroy_process_group()
