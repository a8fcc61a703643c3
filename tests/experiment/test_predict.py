import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dlearn.data.preprocessing import Column, Preprocessing, Schema
from dlearn.experiment.folder.models import build_network, save_model
from dlearn.experiment.predict import main
from dlearn.sparse import SparseRows


def save_run(folder, schema, mean, weight):
    mean, weight = (torch.as_tensor(part, dtype=torch.float64) for part in (mean, weight))
    Preprocessing(schema, mean, torch.ones_like(mean)).save(folder)
    model = torch.nn.Linear(*weight.T.shape, bias=False, dtype=torch.float64)
    model.load_state_dict({"weight": weight})
    shape = schema.image_shape or [len(mean)]
    save_model(folder, model, {"kind": "linear", "shape": shape, "outputs": len(weight)})


@pytest.fixture
def predict(tmp_path, capsys):
    def call(path, *options):
        main([str(tmp_path), str(path), *options])
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    return call


@pytest.fixture
def classifier(tmp_path):
    """The logit of the class "=risk" is x, plus 2 where the code is NA."""
    schema = Schema([Column("x"), Column("code", ["007", "NA"])], classes=["-1", "=risk"])
    save_run(tmp_path, schema, mean=[0.5, 0.75, 0.25], weight=[[1, 0, 2]])


def test_a_trained_run_predicts_as_scikit_learn_does(patients, write_file, tmp_path):
    path = write_file(patients.to_csv(index=False, sep=";", decimal=",").encode("cp1252"))
    settings = f"data=file data.path={path} data.target=age data.test_fraction=0 agents=3"
    settings += f" problem=ridge problem.l2=0.1 hydra.run.dir={tmp_path / 'run'}"
    script = Path(__file__).parents[2] / "train.py"
    subprocess.run([sys.executable, script, *settings.split()], check=True, capture_output=True)

    rows = patients.drop(columns="age")
    new = write_file(rows.iloc[:, ::-1].rename(columns=str.title).to_csv(index=False), "new.csv")
    main([str(tmp_path / "run"), new, "-o", str(tmp_path / "out.csv")])
    features = pd.get_dummies(rows, dtype=float)
    pooled = make_pipeline(StandardScaler(), Ridge(alpha=0.1 * len(rows)))
    expected = pooled.fit(features, patients.age).predict(features)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, expected, rtol=1e-5)


@pytest.mark.usefixtures("classifier")
def test_classes_keep_their_names_but_are_no_formulas(predict, write_file):
    result = predict(write_file("code,x,note\n007,-1,a\n\nNA,-1,b\n"))
    assert result.row.tolist() == [2, 4]
    assert result.prediction.tolist() == ["-1", "'=risk"]
    np.testing.assert_allclose(result["probability_=risk"], 1 / (1 + np.exp([1, -1])), rtol=1e-5)


@pytest.mark.usefixtures("classifier")
def test_bad_cells_and_new_categories_can_be_imputed(predict, write_file):
    result = predict(write_file("x,code\n,007\n1,other\n"), "--missing=impute")
    logits = np.array([0.5, 1 + 2 * 0.25])
    np.testing.assert_allclose(result["probability_=risk"], 1 / (1 + np.exp(-logits)), rtol=1e-5)


@pytest.mark.usefixtures("classifier")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,z\n1,2\n", "lacks the model's columns 'code'"),
        ("x,code\n1,007\n?,NA\n", "row 3, column 'x'.*--missing=impute"),
        ("x,code\n1,7\n", "'7' is none of the training categories"),
        ("x;code\n1.234;NA\n", "Set --decimal=point"),
    ],
)
def test_bad_input_ends_with_a_message(predict, write_file, content, message):
    with pytest.raises(SystemExit, match=message):
        predict(write_file(content))


def test_the_run_and_the_output_are_checked(predict, write_file):
    path = write_file("x\n1\n")
    with pytest.raises(SystemExit, match=r"has no preprocessing\.json"):
        predict(path)
    with pytest.raises(SystemExit, match="would overwrite the input"):
        predict(path, "-o", path)


def test_one_column_with_decimal_commas(predict, write_file, tmp_path):
    save_run(tmp_path, Schema([Column("dose in mg")]), mean=[0], weight=[[2]])
    assert predict(write_file("Dose in mg\n1,5\n2,25\n")).prediction.tolist() == [3, 4.5]


def test_images(predict, tmp_path):
    schema = Schema(image_shape=[3, 1, 1], classes=["red", "green", "blue"])
    save_run(tmp_path, schema, mean=[0, 0, 0], weight=np.eye(3))
    (tmp_path / "new").mkdir()
    for colour in ("blue", "red"):
        Image.new("RGB", (30, 20), colour).save(tmp_path / "new" / f"{colour}.png")
    result = predict(tmp_path / "new")
    assert result.prediction.tolist() == [Path(file).stem for file in result.file]
    assert result.probability_blue[0] == pytest.approx(np.e / (np.e + 2), rel=1e-5)


def test_the_runs_decimal_mark_settles_a_file_that_shows_none(tmp_path, predict, write_file):
    save_run(tmp_path, Schema([Column("a"), Column("b")], decimal=","), [0, 0], [[1, 1]])
    assert predict(write_file("a,b\n1,2.500\n")).prediction.tolist() == [2501]
    assert predict(write_file("a,b\n1,2.5\n")).prediction.tolist() == [3.5]


@pytest.mark.usefixtures("classifier")
def test_the_runs_own_files_are_not_overwritten(tmp_path, predict, write_file):
    with pytest.raises(SystemExit, match="a file of the run"):
        predict(write_file("x,code\n1,NA\n"), "-o", str(tmp_path / "model.pt"))


def numbered(first, last):
    return Schema([Column(f"x{index}") for index in range(first, last + 1)], target="label")


@pytest.fixture
def wide_rows(tmp_path):
    """Sparse rows of 3,000 features, and their file."""
    rows = sparse.random(60, 3000, density=0.01, format="csr", random_state=0)
    dump_svmlight_file(rows, np.zeros(60), str(tmp_path / "new.svm"), zero_based=False)
    return rows.toarray(), tmp_path / "new.svm"


@pytest.mark.parametrize("width", [2500, 3500])
def test_a_linear_model_takes_sparse_rows_as_they_are(
    predict, tmp_path, wide_rows, monkeypatch, width
):
    rows, path = wide_rows
    weight = np.cos(np.arange(width))
    save_run(tmp_path, numbered(1, width), np.zeros(width), weight[None])
    monkeypatch.delattr(SparseRows, "to_dense")
    np.testing.assert_allclose(predict(path).prediction, rows[:, :width] @ weight[:3000])


def test_a_network_takes_sparse_rows_in_batches(predict, tmp_path, wide_rows, monkeypatch):
    rows, path = wide_rows
    problem = {"name": "mlp", "hidden": [3]}
    network = build_network(problem, [3000], 1).double()
    mean, scale = torch.rand(2, 3000, dtype=torch.float64) + 1
    Preprocessing(numbered(1, 3000), mean, scale).save(tmp_path)
    about = {"kind": "network", "shape": [3000], "outputs": 1, "problem": problem}
    save_model(tmp_path, network, about | {"dtype": "float64", "target_mean": 0, "target_scale": 1})
    monkeypatch.setattr("dlearn.sparse.BATCH_VALUES", 7 * 3000)
    expected = network((torch.from_numpy(rows) - mean) / scale).detach()[:, 0]
    np.testing.assert_allclose(predict(path).prediction, expected)


@pytest.mark.parametrize(("first", "row"), [(0, "0 1:5 2:6 3:7"), (1, "0 0:5 1:6 2:7")])
def test_a_file_that_counts_from_the_other_base_is_refused(
    predict, write_file, tmp_path, first, row
):
    save_run(tmp_path, numbered(first, first + 2), [0, 0, 0], [[1, 10, 100]])
    with pytest.raises(SystemExit, match=r"from 0 .* from 1 .* shifts every feature"):
        predict(write_file(row))


def test_a_file_that_may_count_from_the_other_base(predict, write_file, tmp_path, caplog):
    save_run(tmp_path, numbered(0, 2), [0, 0, 0], [[1, 10, 100]])
    assert predict(write_file("0 0:0 1:5 3:7")).prediction.tolist() == [50]
    assert "shifted" not in caplog.text
    assert predict(write_file("0 1:5")).prediction.tolist() == [50]
    assert "every feature is shifted by one" in caplog.text


def test_version_2_imputes_features_that_were_not_standardised(predict, write_file, tmp_path):
    save_run(tmp_path, Schema([Column("a"), Column("b")]), [0, 0], [[1, 1]])
    (tmp_path / "preprocessing.json").write_text(  # A stored format: never change this text.
        '{"version": 2, "columns": [{"name": "a", "categories": null}, {"name": "b", "categories":'
        ' null}], "image_shape": null, "target": "y", "classes": null, "impute": true, "decimal":'
        ' null, "mean": [0.0, 0.0], "scale": [1.0, 1.0], "fill": [30.0, 40.0]}'
    )
    assert predict(write_file("a,b\n1,?\n2,3\n")).prediction.tolist() == [41, 5]


@pytest.mark.parametrize(("terminal", "shown"), [(True, rb"gro\xdf"), (False, "groß".encode())])
def test_names_outside_ascii(tmp_path, write_file, monkeypatch, terminal, shown):
    save_run(tmp_path, Schema([Column("x")], classes=["groß", "klein"]), [0], [[1]])
    device = io.BytesIO()
    device.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(device, encoding="ascii"))
    main([str(tmp_path), write_file("x\n-1\n")])
    assert device.getvalue().splitlines()[1].startswith(b"2," + shown)


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.usefixtures("classifier")
def test_a_lack_of_memory_is_one_line(predict, write_file, monkeypatch, library):
    target = "dlearn.experiment.predictions.apply_model"
    monkeypatch.setattr(target, lambda *_: library.empty(2**58))
    with pytest.raises(SystemExit, match="not enough memory"):
        predict(write_file("x,code\n1,NA\n"))
