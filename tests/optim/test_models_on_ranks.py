from forks import forked_ranks
from support import ROOT, finish_all


def test_real_models(tmp_path):
    with forked_ranks(4, ROOT / "tests" / "optim" / "model_checks.py", tmp_path) as job:
        assert finish_all(job).count("passed") == 4
