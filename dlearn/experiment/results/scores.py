"""How well the final model predicts, over all rows and at each site."""

import logging
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dlearn.data import Dataset
from dlearn.experiment.results.auc import MAX_CLASSES, Curve, is_sharp
from dlearn.experiment.trainers.interface import row_scores, score_name, score_of
from dlearn.transport import Transport

log = logging.getLogger(__name__)


@dataclass
class Scores:
    overall: dict[str, float | None]
    sites: list[dict[str, Any]]  # the rows of `sites.csv`


def score(
    outputs: Tensor, data: Dataset, transport: Transport, on_test_rows: bool, min_count: int
) -> Scores:
    """`outputs` are the model's, for this rank's test rows or else its training rows."""
    truth, prefix = (data.test_targets, "test") if on_test_rows else (data.targets, "train")
    sites = data.test_sites if on_test_rows else _training_sites(data, transport)
    each, classes = row_scores(outputs, truth, data), len(data.classes or ())
    group = max(min_count, 1) if transport.size > 1 and transport.discreet else 1
    curve = Curve(outputs, truth, classes, group) if 0 < classes <= MAX_CLASSES else None

    by_site = each.new_zeros(2, len(data.sites))
    tallies = torch.stack([each, torch.ones_like(each)])
    if data.sites and sites is not None:
        by_site.index_add_(1, sites, tallies)
    by_class = truth.bincount(minlength=classes) if classes else each[:0]
    of_curve = (curve.moments(), curve.blur) if curve else (each[:0], each[:0])
    total, by_site, by_class, moments, blur = transport.sums(
        tallies.sum(1), by_site, by_class.double(), *of_curve
    )

    name, rows = f"{prefix}_{score_name(data)}", total[1].item()
    overall = {name: score_of(total[0].item(), rows, data)}
    if classes:
        overall[f"{prefix}_majority_accuracy"] = by_class.max().item() / rows
    if curve:
        overall[f"{prefix}_auc"] = curve.area(moments, transport) if is_sharp(blur) else None
        if not is_sharp(blur) and transport.is_main:
            log.warning("There is no AUC: the sites have too few rows of a class to hide them.")
    table = [
        {
            "site": site.name,
            "rows_used": site.rows,
            "rows_held_out": site.held_out,
            "rows_dropped": site.dropped,
            name: score_of(own, count, data),
        }
        for site, (own, count) in zip(data.sites, by_site.T.tolist(), strict=True)
    ]
    return Scores(overall, table)


def _training_sites(data: Dataset, transport: Transport) -> Tensor:
    """A site is a named agent, or else a rank."""
    if data.agent_names:
        return torch.tensor(data.held).repeat_interleave(torch.tensor(data.sizes))
    return torch.full((len(data.targets),), transport.rank)
