import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dlearn.data.preprocessing import Column, Preprocessing, Schema
from dlearn.experiment.folder.models import save_model
from dlearn.experiment.predict import main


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
