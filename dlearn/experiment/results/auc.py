"""The area under the ROC curve, from counts in bins, so that no row's score leaves its process."""

import torch
from torch import Tensor
from torch.nn import functional

from dlearn.transport import Transport

BINS = 500
MAX_CLASSES = 100
FEWEST_GROUPS, MOST_BLURRED = (
    3,
    0.25,
)  # of a rank's class; and the share of rows that may have fewer
SURE = 30.0  # Log odds are cut here, so that one outlier cannot stretch the bins.


class Curve:
    """For the second of two classes, or else the mean of each class against the rest.

    A rank's rows of one class are first averaged in groups of at least `group`, by their order.
    """

    def __init__(self, outputs: Tensor, truth: Tensor, classes: int, group: int) -> None:
        odds = _log_odds(outputs)
        is_event = functional.one_hot(truth, classes)[:, -odds.shape[1] :].bool()
        # For each column, the others' log odds and then the events'.
        parts = [
            own[events == kind]
            for own, events in zip(odds.T, is_event.T, strict=True)
            for kind in (False, True)
        ]
        self._parts = [_grouped(part, group) for part in parts]
        sizes = torch.tensor(list(map(len, parts)), dtype=torch.float64).view(-1, 2)
        is_blurred = sizes < (FEWEST_GROUPS * group if group > 1 else 0)
        self.blur = torch.stack([sizes * is_blurred, sizes])  # to be summed, for `is_sharp`

    def moments(self) -> Tensor:
        """To be summed over the ranks, for `area`."""
        own = [torch.stack([(part**power).sum() for power in range(3)]) for part in self._parts]
        return torch.stack(own).view(-1, 2, 3).sum(1)

    def area(self, moments: Tensor, transport: Transport) -> float | None:
        """Rows in one bin count as tied. A first count, blind to class, evens out the bins."""
        mean, square = (moments[:, 1:] / moments[:, :1].clamp(min=1)).repeat_interleave(2, 0).T
        deviation = (square - mean**2).clamp(min=1e-24).sqrt()
        places = [
            torch.special.ndtr((part - mean[index]) / deviation[index]) * BINS
            for index, part in enumerate(self._parts)
        ]
        rough = transport.sum(_counts(places).sum(1))
        shares = (rough / rough.sum(1, keepdim=True).clamp(min=1)).repeat_interleave(2, 0)
        for index, (place, share) in enumerate(zip(places, shares, strict=True)):
            own = _bins(place)
            places[index] = (share.cumsum(0)[own] - share[own] * (own + 1 - place)) * BINS
        others, events = transport.sum(_counts(places)).unbind(1)
        ordered = (events * (others.cumsum(1) - others / 2)).sum(1)
        pairs = events.sum(1) * others.sum(1)
        return (ordered / pairs)[pairs > 0].mean().item() if pairs.any() else None


def is_sharp(blur: Tensor) -> bool:
    """Averaging a class into one or two groups takes its spread away, and inflates the area."""
    blurred, rows = blur
    return bool((blurred / rows.clamp(min=1)).mean(0).max() <= MOST_BLURRED)


def _log_odds(outputs: Tensor) -> Tensor:
    if outputs.shape[1] == 2:
        outputs = outputs.diff()
    elif outputs.shape[1] > 2:
        outputs = outputs.softmax(1).logit()
    return outputs.nan_to_num().clamp(-SURE, SURE)


def _grouped(values: Tensor, size: int) -> Tensor:
    """Each value as the mean of its group. Too few for one group are left out."""
    count = len(values) // size
    if count == 0:
        return values[:0]
    groups = torch.arange(len(values)) * count // len(values)
    return (groups.bincount(values.sort().values) / groups.bincount())[groups]


def _bins(places: Tensor) -> Tensor:
    return places.long().clamp(0, BINS - 1)


def _counts(places: list[Tensor]) -> Tensor:
    """[columns, others and events, bins]."""
    counts = [_bins(own).bincount(minlength=BINS) for own in places]
    return torch.stack(counts).double().view(-1, 2, BINS)
