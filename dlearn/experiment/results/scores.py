"""How well the final model predicts, over all rows and at each site."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dlearn.data import Dataset
from dlearn.experiment.trainers.interface import row_scores, score_name, score_of
from dlearn.transport import Transport

ROWS_PER_BIN, FEWEST_BINS, MOST_BINS = 10, 20, 1000
MAX_AUC_CLASSES = 100
SURE = 30.0  # Log odds are cut here, so that one outlier cannot stretch the bins.


@dataclass
class Scores:
    overall: dict[str, float | None]
    sites: list[dict[str, Any]]  # the rows of `sites.csv`


def score(outputs: Tensor, data: Dataset, transport: Transport, on_test_rows: bool) -> Scores:
    """`outputs` are the model's, for this rank's test rows or else its training rows."""
    truth, prefix = (data.test_targets, "test") if on_test_rows else (data.targets, "train")
    sites = data.test_sites if on_test_rows else _training_sites(data, transport)
    each, classes = row_scores(outputs, truth, data), len(data.classes or ())
    has_auc = 0 < classes <= MAX_AUC_CLASSES
    odds = _log_odds(outputs) if has_auc else outputs[:, :0]

    by_site = each.new_zeros(2, len(data.sites))
    tallies = torch.stack([each, torch.ones_like(each)])
    if data.sites and sites is not None:
        by_site.index_add_(1, sites, tallies)
    by_class = truth.bincount(minlength=classes) if classes else each[:0]
    total, by_site, by_class, odds_sum, odds_squares = transport.sums(
        tallies.sum(1), by_site, by_class.double(), odds.sum(0), odds.square().sum(0)
    )

    name, rows = f"{prefix}_{score_name(data)}", total[1].item()
    overall = {name: score_of(total[0].item(), rows, data)}
    if classes:
        overall[f"{prefix}_majority_accuracy"] = by_class.max().item() / rows
    if has_auc:
        mean = odds_sum / rows
        deviation = (odds_squares / rows - mean**2).clamp(min=1e-24).sqrt()
        is_event = functional.one_hot(truth, classes)[:, -odds.shape[1] :]
        overall[f"{prefix}_auc"] = _auc((odds - mean) / deviation, is_event, int(rows), transport)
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


def _log_odds(outputs: Tensor) -> Tensor:
    """Of the second of two classes, or else of each class against the rest."""
    if outputs.shape[1] == 2:
        outputs = outputs.diff()
    elif outputs.shape[1] > 2:
        outputs = outputs.softmax(1).logit()
    return outputs.nan_to_num().clamp(-SURE, SURE)


def _auc(standard: Tensor, is_event: Tensor, rows: int, transport: Transport) -> float | None:
    """The mean over the columns. Only counts leave a rank, and rows in one bin count as tied."""
    bins, columns = min(max(rows // ROWS_PER_BIN, FEWEST_BINS), MOST_BINS), standard.shape[1]
    place = (torch.special.ndtr(standard) * bins).long().clamp(max=bins - 1)
    cells = (is_event * columns + torch.arange(columns)) * bins + place
    own = cells.flatten().bincount(minlength=2 * columns * bins)
    others, events = transport.sum(own).double().view(2, columns, bins)
    ordered = (events * (others.cumsum(1) - others / 2)).sum(1)
    pairs = events.sum(1) * others.sum(1)
    return (ordered / pairs)[pairs > 0].mean().item() if pairs.any() else None
