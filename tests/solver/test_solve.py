import subprocess
import sys

import numpy as np
import pytest
import reference
from support import ROOT, assert_near

from dlearn import ATCDIGing, Topology, solve
from dlearn.problems import Ridge

RING = Topology.ring(5)
GENERATOR = np.random.default_rng(0)
A, B = GENERATOR.normal(size=(5, 8, 3)), GENERATOR.normal(size=(5, 8))


def ridge(targets=B):
    return Ridge(A, targets, l2=0.1, intercept=False)


def gradient(x):
    return np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, x) - B) / 8 + 0.1 * x


def test_iterates_and_history_are_those_of_the_equations():
    lr = np.linspace(0.05, 0.2, 5)
    result = solve(ridge(), RING, lr=lr, steps=37, tol=0)
    w = RING.matrix().numpy()
    x = reference.atc_diging(lambda k: w, gradient, np.zeros((5, 3)), lr[:, None], 37)
    assert_near(result.x, x)
    assert (result.status, result.steps, result.history["step"][-1]) == ("max_steps", 37, 37)
    assert_near(result.step_sizes, lr)
    best = np.tile(ridge().optimum(), (5, 1))
    last = {name: values[-1] for name, values in result.history.items()}
    assert last["residual"] == pytest.approx(np.linalg.norm(x - best) / np.linalg.norm(best))
    assert last["consensus_error"] == pytest.approx(
        np.linalg.norm(x - x.mean(0)) / np.linalg.norm(x)
    )
    result.x.add_(1)  # an ordinary tensor


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_stopping_test_is_relative_and_prompt(scale):
    def error(x):
        x = x.numpy() / scale
        pooled, first = (gradient(np.tile(w, (5, 1))).mean(0) for w in (x.mean(0), np.zeros(3)))
        spread = np.linalg.norm(x - x.mean(0)) / np.linalg.norm(x)
        return max(np.linalg.norm(pooled) / np.linalg.norm(first), spread)

    result = solve(ridge(B * scale), RING, lr=0.1)
    assert result.status == "converged"
    assert error(result.x) <= 1e-8
    assert error(solve(ridge(B * scale), RING, lr=0.1, steps=result.steps - 5, tol=0).x) > 1e-8


def test_the_optimum_steers_nothing(monkeypatch):
    honest = solve(ridge(), RING)
    monkeypatch.setattr(Ridge, "optimum", lambda self: None)
    blind = solve(ridge(), RING)
    assert blind.x.equal(honest.x)
    assert blind.history["residual"][-1] is None


def test_a_start_at_the_optimum_has_converged():
    result = solve(ridge(0 * B), RING)
    assert (result.status, result.steps) == ("converged", 0)
    assert solve(ridge(0 * B), RING, tol=0, steps=9).steps == 9


def test_divergence_stops_early_with_a_remedy(caplog):
    result = solve(ridge(), RING, lr=5.0)
    assert result.status == "diverged"
    assert result.steps < 50
    assert "lr=auto" in caplog.text


def test_a_slow_graph_is_named(caplog):
    problem = Ridge(np.tile(A, (12, 1, 1)), np.tile(B, (12, 1)))
    assert solve(problem, Topology.ring(60), steps=20).status == "max_steps"
    assert "not converged" in caplog.text
    assert "accelerate" in caplog.text


def test_a_subclass_with_its_own_step_is_honoured():
    class Counting(ATCDIGing):
        calls = 0

        def step(self, closure=None):
            Counting.calls += 1
            return super().step(closure)

    result = solve(ridge(), RING, algorithm=Counting, lr=0.1, steps=12, tol=0)
    assert Counting.calls == 12
    assert result.x.equal(solve(ridge(), RING, lr=0.1, steps=12, tol=0).x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"topology": Topology.ring(4)}, "5 agents, but the topology has 4"),
        ({"lr": "fast"}, "'auto', 'theorem'"),
        ({"lr": [0.1] * 4}, "4 step sizes for 5"),
        ({"steps": -1}, "steps"),
        ({"tol": float("nan")}, "tol"),
        ({"lr_spread": 1}, "lr_spread"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"problem": ridge(), "topology": RING, **arguments})


def test_importing_the_library_loads_no_application():
    code = "import sys, dlearn; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert not {"hydra", "tensorboard", "matplotlib", "torchvision", "sklearn", "pandas"} & {
        *loaded
    }
