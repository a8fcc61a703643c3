"""Habits of real training loops, on two ranks. test_distributed.py starts it."""

import math
import warnings
from itertools import product

import pytest
import torch
import torch.distributed as dist
from feature_pairs import check_on_two_ranks
from support import assert_near, backward, copies, rows, sent_messages, small_network, train
from torch import nn
from torch.distributed.algorithms.join import Join

from dlearn import DGD, EXTRA, NIDS, ATCDIGing, DIGing, FastNIDS, Topology

PAIR = Topology.from_matrix([[0.8, 0.2], [0.2, 0.8]])


def averaged_gradients_are_noticed(rank):
    model = small_network()
    with warnings.catch_warnings(action="error"):
        train([model], ATCDIGing(model, PAIR, 0.05), 70, rank)
    wrapped = nn.parallel.DistributedDataParallel(model)
    with pytest.warns(UserWarning, match="DistributedDataParallel"):
        train([wrapped], ATCDIGing(wrapped, PAIR, 0.05), 3, rank)


def differences_between_ranks_are_noticed(rank):
    model = small_network(rank)
    with pytest.warns(UserWarning, match="unrelated weights"):
        ATCDIGing(model, PAIR, 0.1)
    model[0].requires_grad_(False)
    with pytest.warns(UserWarning, match="frozen parameters differ"):
        ATCDIGing(model.parameters(), PAIR, 0.1)
    with pytest.warns(UserWarning, match="ModuleList"):
        ATCDIGing(nn.ModuleList(copies(nn.Linear(2, 2), 2)), PAIR, 0.1)
    shuffled = nn.ModuleDict([(name, nn.Linear(2, 2)) for name in ("ab", "ba")[rank]])
    with pytest.raises(ValueError, match="different orders"):
        ATCDIGing(shuffled, PAIR, 0.1)
    with pytest.raises(ValueError, match="betas"):
        ATCDIGing(model[2], PAIR, 0.1, optimizer_class=torch.optim.Adam, betas=(0.5, rank / 2))


def schedulers_that_drift_apart_are_refused(rank):
    for algorithm in (NIDS, EXTRA, FastNIDS):
        model = small_network()
        optimizer = algorithm(model, PAIR, 0.05)
        train([model], optimizer, 3, rank)
        optimizer.param_groups[0]["lr"] /= 1 + rank
        with pytest.raises(ValueError, match="same scheduler"):
            optimizer.step()


def a_huge_gradient_on_one_rank_is_forgotten(rank):
    x = torch.zeros(3, requires_grad=True)
    optimizer = ATCDIGing([x], PAIR, 0.3)
    for step in range(400):
        x.grad = (x.detach() - [-1, 3][rank]) * (1e8 if (step, rank) == (5, 1) else 1)
        optimizer.step()
    assert_near(x.detach(), 1, 1e-5)


def missing_and_skipped_batches_are_zero_gradients(rank):
    both, model = copies(small_network(), 2), small_network()
    options = {"optimizer_class": torch.optim.Adam, "max_grad_norm": 0.5}
    whole, optimizer = (ATCDIGing(one, PAIR, 0.05, **options) for one in (both, model))
    for step in range(6):
        whole.zero_grad()
        backward(both)
        if step == 1 or step >= 3:
            both[0].zero_grad()
        whole.step()
    with Join([optimizer]):
        for step in range(3 + 3 * rank):
            optimizer.zero_grad()
            backward([model], rank)
            if (rank, step) == (0, 1):
                model[0].bias.grad[0] = math.nan
                with pytest.raises(FloatingPointError, match=r"zero_grad\(\) and step\(\)"):
                    optimizer.step()
                optimizer.zero_grad()
            optimizer.step()
    assert_near(rows([model])[0], rows(both)[rank])


def one_ranks_checkpoint_resumes_all(rank):
    def build():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Linear(2, 1)).double()
        models = copies(model, 1 + rank)
        return models, ATCDIGing(models, Topology.path(3), 0.02, optimizer_class=torch.optim.AdamW)

    (models, optimizer), (fresh, resumed) = build(), build()
    train(models, optimizer, 3, rank)
    box = [optimizer.state_dict()]
    dist.broadcast_object_list(box, 1)
    if rank == 0:
        with pytest.raises(ValueError, match="consolidate_state_dict"):
            resumed.load_state_dict(box[0])
    optimizer.consolidate_state_dict(to=1)
    box = [optimizer.state_dict()]
    dist.broadcast_object_list(box, 1)
    resumed.load_state_dict(box[0])
    train(models, optimizer, 3, rank)
    train(fresh, resumed, 3, rank)
    assert rows(fresh).equal(rows(models))
    assert fresh[-1][1].running_var.equal(models[-1][1].running_var)


def a_cache_of_another_size_is_left_alone(rank):
    model = small_network()
    model.register_buffer("cache", torch.ones(2 + rank), persistent=False)
    assert len(ATCDIGing(model, PAIR, 0.1).average_model(model).cache) == 2 + rank


def compressed_bytes_are_those_on_the_wire():
    optimizer = DIGing([torch.ones(1001, requires_grad=True)], PAIR.compressed(4), 0.1)
    with sent_messages() as sent:
        optimizer.step()
    [(_, message)] = sent
    assert message.nbytes == 2 * (501 + 4 * 2)
    assert optimizer.state_dict()["state"]["header"]["bytes_sent"] == 2 * message.nbytes


def long_rows_travel_in_pieces_and_on_a_second_connection(rank):
    width = 2**18 + 300
    targets = torch.randn(2, width, dtype=torch.float64, generator=torch.manual_seed(0))
    for topology, choice in product((PAIR, PAIR.compressed(4)), ("raise", "continue")):
        x = [torch.zeros(width, dtype=torch.float64, requires_grad=True) for _ in range(3)]
        whole = DIGing([x[:1], x[1:2]], topology, 0.1)
        optimizer = DIGing(x[2:], topology, 0.1, on_lost_rank=choice)
        for _ in range(3):
            for own, target in zip(x, targets[[0, 1, rank]], strict=True):
                own.grad = own.detach() - target
            whole.step()
            optimizer.step()
        assert_near(x[2].detach(), x[rank].detach())


def a_rank_that_is_out_of_step_is_not_called_dead(rank):
    model = small_network()
    optimizer = DGD(model, PAIR, 0.1, process_group=dist.new_group(), timeout=1)
    with pytest.raises(ConnectionError, match=r"No rank has died.*Join"):
        optimizer.step() if rank else optimizer.average_model(model)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    averaged_gradients_are_noticed(rank)
    differences_between_ranks_are_noticed(rank)
    schedulers_that_drift_apart_are_refused(rank)
    a_huge_gradient_on_one_rank_is_forgotten(rank)
    missing_and_skipped_batches_are_zero_gradients(rank)
    one_ranks_checkpoint_resumes_all(rank)
    a_cache_of_another_size_is_left_alone(rank)
    compressed_bytes_are_those_on_the_wire()
    long_rows_travel_in_pieces_and_on_a_second_connection(rank)
    check_on_two_ranks()
    a_rank_that_is_out_of_step_is_not_called_dead(rank)
    dist.barrier()
    print(f"rank {rank} passed", flush=True)
    dist.destroy_process_group()
