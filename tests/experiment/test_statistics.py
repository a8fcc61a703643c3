"""`coefficients.csv`, the scores and `sites.csv`, against statsmodels on the pooled rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from forks import forked_ranks
from sklearn.metrics import roc_auc_score
from support import ROOT, assert_near, finish_all, summary

from dlearn.experiment import predict
from dlearn.experiment.results.auc import Curve, is_sharp
from dlearn.transport import Alone

SITES = ["basel", "bern", "chur", "sion"]
STATISTICS = ["experiment=statistics", "data.path=sites", "data.include=[age,sex,arm]"]
INFERENCE = ["std_error", "robust_std_error", "statistic", "p_value", "conf_low", "conf_high"]
TERMS = {
    "intercept": "Intercept",
    "age": "age",
    "sex=M": "sex[T.M]",
    "arm=high": "C(arm, Treatment('none'))[T.high]",
    "arm=low": "C(arm, Treatment('none'))[T.low]",
    **{f"site={name}": f"site[T.{name}]" for name in SITES[1:]},
}


@pytest.fixture
def pooled(tmp_path):
    rng, rows = np.random.default_rng(0), 600
    table = pd.DataFrame(
        {
            "site": np.sort(rng.choice(SITES, rows)),
            "age": rng.integers(20, 90, rows),
            "sex": rng.choice(["F", "M"], rows),
            "arm": rng.choice(["none", "low", "high"], rows),
            "log_years": rng.normal(size=rows).round(2) / 2,
        }
    )
    score = (table.age - 55) / 25 - (table.arm == "high") + (table.site == "chur") / 2
    table["ill"] = (score + rng.logistic(size=rows) > 0.3) * 1
    table["grade"] = np.array(["a", "b", "c"])[
        np.digitize(score + rng.logistic(size=rows), [-1, 1])
    ]
    table["date"] = (2000 + score + rng.normal(size=rows)).round(3)
    table["falls"] = rng.poisson(np.exp(score / 2 + table.log_years))
    table["visits"] = rng.negative_binomial(1, 0.1, rows)
    table["marker"] = table.ill * (rng.random(rows) < 0.3)
    table["months"] = 12 * table.age
    table["gaps"] = np.where(np.arange(rows) % 10, rng.normal(size=rows), np.nan)
    (tmp_path / "sites").mkdir()
    for name, own in table.groupby("site"):
        own.drop(columns="site").to_csv(tmp_path / "sites" / f"{name}.csv", index=False)
    return table


def table_of(run, name="coefficients.csv"):
    return pd.read_csv(run.folder / name, index_col=0)


@pytest.mark.parametrize(
    ("target", "model", "settings"),
    [
        ("ill", smf.logit, []),
        ("ill", smf.logit, ["data.standardize=false"]),
        ("ill", smf.logit, ["algorithm=fast_atc_diging", "tol=1e-11"]),
        ("date", smf.ols, []),
        ("falls", smf.poisson, ["data.offset=log_years"]),
    ],
)
def test_the_table_is_statsmodels(command, pooled, target, model, settings):
    choices = [f"data.target={target}", "data.site_effects=true", "+data.reference.arm=none"]
    run = command(*STATISTICS, *choices, *settings)
    formula = f"{target} ~ age + sex + C(arm, Treatment('none')) + site"
    offset = {"offset": pooled.log_years} if model == smf.poisson else {}
    fit, robust = (
        model(formula, pooled, **offset).fit(cov_type=kind) for kind in ("nonrobust", "HC0")
    )
    columns = [fit.params, fit.bse, robust.bse, fit.tvalues, fit.pvalues, fit.conf_int()]
    if model != smf.ols:
        columns += [np.exp(fit.params), np.exp(fit.conf_int())]
    table = table_of(run)
    ratios = [] if model == smf.ols else ["ratio", "ratio_low", "ratio_high"]
    assert list(table) == ["estimate", *INFERENCE, *ratios, "note"]
    assert list(table.index) == list(TERMS)
    expected = pd.concat(columns, axis=1).loc[list(TERMS.values())]
    np.testing.assert_allclose(table.drop(columns="note"), expected, rtol=1e-6)
    assert table.note.isna().all()
    assert f"{fit.params['age']:.4g}" in run.out.split("\nage ")[1].splitlines()[0]
    assert summary(run.folder)["coefficient_notes"] == []
    assert "'sex=F', 'arm=none', 'site=basel'" in summary(run.folder)["coefficient_legend"]


def test_each_class_is_set_against_the_first(command, pooled):
    run = command(*STATISTICS, "data.target=grade")
    codes = pooled.assign(code=pooled.grade.astype("category").cat.codes)
    fit = smf.mnlogit("code ~ age + sex + arm", codes).fit(disp=0)
    names = ["Intercept", "age", "sex[T.M]", "arm[T.low]", "arm[T.none]"]
    table = table_of(run)
    assert list(table.index[[0, -1]]) == ["b: intercept", "c: arm=none"]
    np.testing.assert_allclose(table.estimate, fit.params.loc[names].T.stack(), rtol=1e-6)
    np.testing.assert_allclose(table.std_error, fit.bse.loc[names].T.stack(), rtol=1e-6)
    expected = roc_auc_score(codes.code, fit.predict(), multi_class="ovr")
    assert summary(run.folder)["train_auc"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("settings", "note", "said"),
    [
        (["problem.l2=0.1"], "penalised", "penalty shrinks"),
        (["steps=1"], "not converged", "provisional"),
        (["algorithm=nids", "tol=0.1"], "not converged", "provisional"),
        (["data.include=[age,gaps]", "data.missing=impute"], "imputed", "Imputed cells bias"),
    ],
)
def test_invalid_errors_are_left_out(command, pooled, settings, note, said):
    run = command(*STATISTICS, "data.target=ill", *settings)
    table = table_of(run)
    assert table[[*INFERENCE, "ratio_low", "ratio_high"]].isna().all(axis=None)
    assert table[["estimate", "ratio"]].notna().all(axis=None)
    assert set(table.note) == {note}
    assert (said in run.out, "std. error" in run.out) == (True, False)


def test_one_file_is_one_agent_and_a_perfect_fit_has_no_errors(command, pooled):
    run = command(*STATISTICS, "data.path=sites/bern.csv", "data.target=months")
    table = table_of(run)
    assert_near(table.estimate, [0, 12, 0, 0, 0], 1e-9)
    assert (table.std_error.count(), summary(run.folder)["agents"]) == (0, 1)
    assert "The fit is perfect" in run.out


def test_aliased_terms_get_no_number(command, pooled):
    table = table_of(command(*STATISTICS, "data.target=date", "data.include=[age,months,sex]"))
    assert list(table.index[table.note == "aliased"]) == ["age", "months"]
    assert table.loc[["age", "months"]].drop(columns="note").isna().all(axis=None)
    fit = smf.ols("date ~ age + sex", pooled).fit()
    np.testing.assert_allclose(table.std_error.dropna(), fit.bse[["Intercept", "sex[T.M]"]])


@pytest.mark.parametrize("settings", [[], ["algorithm=fast_atc_diging", "tol=1e-5"]])
def test_separation(command, pooled, settings):
    run = command(*STATISTICS, "data.target=ill", "data.include=[age,arm,marker]", *settings)
    assert summary(run.folder)["status"] == "no_optimum"
    assert "coefficients of 'marker' run off" in run.err
    table = table_of(run)
    assert list(table.index[table.estimate.isna()]) == ["marker"]
    assert table[INFERENCE].isna().all(axis=None)
    rest = smf.logit("ill ~ age + arm", pooled[pooled.marker == 0]).fit(disp=0)
    assert table.estimate["age"] == pytest.approx(rest.params["age"], rel=1e-3)


def test_separation_in_a_reference_level_is_named_even_without_tol(command, pooled):
    terms = ["data.include=[age,marker]", "data.categorical=[marker]", "+data.reference.marker=1"]
    run = command(*STATISTICS, "data.target=ill", *terms, "tol=0", "steps=30")
    assert "coefficients of 'marker=1 (the reference)', 'intercept', 'marker=0' run" in run.err
    assert list(table_of(run).estimate.dropna().index) == ["age"]


@pytest.mark.parametrize("seed", range(3))
def test_the_auc_of_skewed_scores_shows_no_single_row(seed):
    rng = np.random.default_rng(seed)
    x = np.exp(2.5 * rng.normal(size=150))
    truth = (np.log(x) + rng.logistic(size=150) > 0) * 1
    outputs, expected = torch.tensor(30 * x / x.max())[:, None], roc_auc_score(truth, x)
    for group, tolerance in [(1, 1e-3), (3, 5e-3)]:
        curve, sent, transport = Curve(outputs, torch.tensor(truth), 2, group), [], Alone()
        transport.sum = lambda counts, sent=sent: sent.append(counts) or counts
        assert curve.area(curve.moments(), transport) == pytest.approx(expected, abs=tolerance)
        assert min(counts[counts > 0].min() for counts in sent) == group


def test_overdispersed_counts_are_pointed_out(command, pooled):
    assert "rows vary more" in command(*STATISTICS, "data.target=visits", "problem=poisson").out


@pytest.mark.pictures
def test_the_scores_and_the_table_of_sites(command, pooled):
    run = command(*STATISTICS, "data.target=ill", "data.include=[age,gaps]", "data.missing=drop")
    kept = pooled.dropna()
    chances = smf.logit("ill ~ age + gaps", kept).fit(disp=0).predict()
    right, found = (chances > 0.5) == kept.ill, summary(run.folder)
    assert found["train_auc"] == pytest.approx(roc_auc_score(kept.ill, chances), abs=1e-3)
    assert found["train_majority_accuracy"] == kept.ill.value_counts(normalize=True).max()
    assert "Dropped 60 of 600" in found["data_notices"][0]
    sites = table_of(run, "sites.csv")
    assert_near(sites.train_accuracy, right.groupby(kept.site).mean())
    assert sites.rows_used.to_dict() == kept.site.value_counts().to_dict()
    assert sites.rows_dropped.to_dict() == pooled.gaps.isna().groupby(pooled.site).sum().to_dict()
    assert (run.folder / "coefficients.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("settings", [["algorithm=newton"], ["problem=mlp", "steps=5"]])
def test_each_sites_test_score_is_that_of_its_predictions(command, pooled, settings):
    pooled = pooled[::2].reset_index()
    pooled.to_csv("all.csv", index=False)
    Path("tests").mkdir()
    for name, own in pooled.groupby("site"):
        own.to_csv(f"tests/{name}.csv", index=False)
    files = ["data=file", "data.path=sites", "data.test_path=tests", "data.include=[age,arm]"]
    run = command(*files, "data.target=ill", *settings)
    predict.main([str(run.folder), "all.csv", "-o", "out.csv"])
    predicted = pd.read_csv("out.csv")
    right = (predicted.prediction == pooled.ill).groupby(pooled.site).mean()
    assert_near(table_of(run, "sites.csv").test_accuracy, right)
    expected = roc_auc_score(pooled.ill, predicted.probability_1)
    assert summary(run.folder)["test_auc"] == pytest.approx(expected, abs=1e-3)


def test_poisson_predicts_counts_with_their_offsets(command, pooled):
    run = command(*STATISTICS, "data.target=falls", "data.offset=log_years")
    pooled.to_csv("all.csv", index=False)
    predict.main([str(run.folder), "all.csv", "-o", "out.csv"])
    fit = smf.poisson("falls ~ age + sex + arm", pooled, offset=pooled.log_years).fit(disp=0)
    assert_near(pd.read_csv("out.csv").prediction, fit.predict(), 1e-8)
    rmse = np.sqrt(np.mean((fit.predict() - pooled.falls) ** 2))
    assert summary(run.folder)["train_rmse"] == pytest.approx(rmse)
    with pytest.raises(SystemExit, match="would overwrite"):
        predict.main([str(run.folder), "all.csv", "-o", str(run.folder / "coefficients.csv")])


def test_it_resumes_and_goes_on_without_a_site(command, pooled, tmp_path):
    whole = command(*STATISTICS, "data.target=ill")
    run = command(*STATISTICS, "data.target=ill", "steps=2")
    command(f"resume={run.folder}", "steps=50", folder=None)
    for name in ("coefficients.csv", "metrics.csv"):
        assert (run.folder / name).read_text() == (whole.folder / name).read_text()
    (tmp_path / "sites" / "sion.csv").unlink()
    command(f"resume={run.folder}", "agents_changed=true", folder=None)
    fit = smf.logit("ill ~ age + sex + arm", pooled[pooled.site != "sion"]).fit(disp=0)
    assert table_of(run).std_error["age"] == pytest.approx(fit.bse["age"], rel=1e-6)
    assert table_of(run, "coefficients.before_change.csv").equals(table_of(whole))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("problem=mlp", "Newton is for linear problems"),
        ("dtype=float32", "float64"),
        ("lr=0.1", "leave lr"),
        ("data.reference.sex=M", "+data.reference.sex=LEVEL"),
        ("problem.l1=0.1", "algorithm=fast_atc_diging"),
        ("problem=ridge data.offset=log_years", "data.offset is for problem=poisson"),
    ],
)
def test_refusals(command, pooled, setting, cause):
    assert cause in command(*STATISTICS, "data.target=ill", *setting.split(), code=1).err


def test_four_ranks_with_a_file_each_make_few_exchanges(command, pooled, tmp_path):
    alone = command(*STATISTICS, "data.target=ill")
    for rank, name in enumerate(SITES):
        (tmp_path / "sites" / f"{name}.csv").rename(tmp_path / f"{rank}.csv")
    job = [ROOT / "train.py", *STATISTICS, "data.path='{rank}.csv'", "data.target=ill"]
    with forked_ranks(4, *job, "hydra.run.dir=four", cwd=tmp_path) as ranks:
        finish_all(ranks)
    found, table = summary(tmp_path / "four"), pd.read_csv("four/coefficients.csv", index_col=0)
    pd.testing.assert_frame_equal(table, table_of(alone), rtol=1e-9)
    assert (found["agents"], len(pd.read_csv("four/sites.csv"))) == (4, 4)
    assert found["train_auc"] == pytest.approx(
        summary(alone.folder)["train_auc"], abs=2e-3
    )  # groups
    for traffic, in_sums in zip(found["traffic_by_rank"], found["bytes_sent_by_rank"], strict=True):
        assert traffic["collectives"] + found["steps"] <= 40
        assert traffic["bytes_sent"] > in_sums > 0


@pytest.mark.parametrize(("events", "group", "sharp"), [(4, 3, False), (4, 1, True), (12, 3, True)])
def test_no_auc_is_given_where_the_groups_would_inflate_it(events, group, sharp):
    truth = (torch.arange(40) < events).long()
    assert is_sharp(Curve(torch.arange(40.0)[:, None], truth, 2, group).blur) == sharp
