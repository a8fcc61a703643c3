"""The table of a linear model's coefficients, with no number in it that would mislead."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from dlearn.experiment.results.terms import Terms
from dlearn.files.output import listing, shorten
from dlearn.problems import Logistic, Poisson
from dlearn.problems.linear import Problem
from dlearn.solver.covariance import MAX_DISTANCE, Uncertainty, obstacle, uncertainty

INFERENCE = ["std_error", "robust_std_error", "statistic", "p_value", "conf_low", "conf_high"]
RATIOS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
RATIO_NAMES = {Logistic: "odds ratio", Poisson: "rate ratio"}
MAX_PRINTED = 30  # terms
OVERDISPERSED = 1.3  # the robust standard errors over the model's

CAVEATS = {
    "penalised": "The penalty shrinks the estimates towards zero, so standard errors would "
    "mislead. For those, set problem.l2=0 and problem.l1=0, or use experiment=statistics.",
    "not converged": "The run has not reached the optimum, so the estimates are provisional and "
    "have no standard errors. Raise steps, or lower tol if that ended the run.",
    "separation": "Some terms have no finite estimate, so no term has a standard error.",
    "imputed": "Imputed cells bias the estimates and pass for observed ones, so standard errors "
    "would be too small. For those, set data.missing=drop, or leave the columns out.",
    "too many terms": "With so many terms there are no standard errors, and aliased terms are "
    "not marked.",
    "too few rows": "The fit is perfect, or rests on too few rows, so it has no standard errors.",
}


@dataclass
class Coefficients:
    table: pd.DataFrame  # NaN where there is no valid number
    is_intercept: np.ndarray
    ratio: str | None  # what exp(estimate) is
    legend: str
    notes: list[str]

    def printed(self) -> list[str]:
        """Paragraphs for the console."""
        is_short = len(self.table) <= MAX_PRINTED
        notes = [note for note in self.notes if is_short or note != CAVEATS["penalised"]]
        paragraphs = [textwrap.fill(note, 100) for note in notes]
        return (
            [textwrap.fill(self.legend, 100), self._text(), *paragraphs] if is_short else paragraphs
        )

    def _text(self) -> str:
        table, prefix = self.table, "ratio" if self.ratio else "conf"
        columns = {
            "estimate": table["estimate"],
            "std. error": table["std_error"],
            "p": table["p_value"],
            **({self.ratio: table["ratio"]} if self.ratio else {}),
            "95% from": table[f"{prefix}_low"],
            "to": table[f"{prefix}_high"],
        }
        terms = ["term", *(shorten(term, 40) for term in table["term"])]
        cells = [[term.ljust(max(map(len, terms))) for term in terms]]
        for name, numbers in columns.items():
            texts = [name, *(_number(one, digits=2 if name == "p" else 4) for one in numbers)]
            if name == "p":
                texts = ["<1e-300" if text == "0.0" else text for text in texts]
            if any(texts[1:]):
                cells.append([text.rjust(max(map(len, texts))) for text in texts])
        cells.append(["", *table["note"].where(table["estimate"].isna(), "")])
        return "\n".join("  ".join(line).rstrip() for line in zip(*cells, strict=True))


def coefficients(
    problem: Problem,
    terms: Terms,
    w: Tensor,
    shift: float,
    *,
    converged: bool,
    runaway: Tensor | None,
    imputed: bool,
) -> Coefficients:
    """At w, where `shift` was taken from the targets. Every rank must call it."""
    found = None if obstacle(problem) else uncertainty(problem, w)
    is_penalised = bool(problem.l1 or problem.l2)
    is_short = not converged or (found is not None and found.distance > MAX_DISTANCE)
    reasons = {
        "penalised": is_penalised,
        "separation": runaway is not None,
        "not converged": is_short and runaway is None,
        "imputed": imputed,
        "too many terms": found is None and not is_penalised,
        "too few rows": found is not None and not is_short and found.classical.isnan().any(),
    }
    caveats = [reason for reason, applies in reasons.items() if applies]
    notes = [CAVEATS[reason] for reason in caveats]
    table = pd.DataFrame(
        {"term": terms.names, "estimate": terms.at(w) + shift * terms.is_intercept}
    )
    table[INFERENCE], remarks = np.nan, pd.Series("; ".join(caveats), table.index, dtype=object)

    if runaway is not None:
        is_endless = terms.moved_by(runaway)
        table.loc[is_endless, "estimate"], remarks[is_endless] = np.nan, "no finite estimate"
    if found is not None:
        contrasts = torch.from_numpy(terms.contrasts.toarray()).to(found.basis)
        is_aliased = found.aliased(contrasts).cpu().numpy()
        table.loc[is_aliased, "estimate"], remarks[is_aliased] = np.nan, "aliased"
        if is_aliased.any():
            notes.append(
                f"The data cannot tell {listing(table['term'][is_aliased])} apart: a column is "
                "constant, or follows from others, or nearly so. Leave one out with data.exclude, "
                "or centre a column before you take its powers."
            )
        if not caveats:
            _add_inference(table, found, contrasts)
    if (table["robust_std_error"] > OVERDISPERSED * table["std_error"]).mean() > 0.5:
        notes.append(
            "The rows vary more than the model assumes, so its p-values are too small and its "
            "intervals too narrow. Go by robust_std_error."
            + (" First check that any data.offset is a logarithm." * isinstance(problem, Poisson))
        )
    if not problem.intercept and terms.is_intercept.any():
        notes.append(
            "No intercept was fitted: the one shown follows from the features' centring and "
            "reference levels. data.standardize=false leaves the features uncentred."
        )
    ratio = RATIO_NAMES.get(type(problem))
    if ratio:
        with np.errstate(over="ignore"):
            table[list(RATIOS)] = np.exp(table[list(RATIOS.values())].to_numpy())
    return Coefficients(table.assign(note=remarks), terms.is_intercept, ratio, terms.legend, notes)


def _number(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:#.{digits}g}".removesuffix(".")


def _add_inference(table: pd.DataFrame, found: Uncertainty, contrasts: Tensor) -> None:
    """Wald's tests and intervals."""
    error, robust = (
        found.covariance(contrasts, robust).diagonal().sqrt().cpu().numpy()
        for robust in (False, True)
    )
    law = stats.norm() if found.freedom is None else stats.t(found.freedom)
    estimate = table["estimate"].to_numpy()
    statistic, margin = estimate / error, law.isf(0.025) * error
    tests = [statistic, 2 * law.sf(np.abs(statistic)), estimate - margin, estimate + margin]
    table[INFERENCE] = np.column_stack([error, robust, *tests])
