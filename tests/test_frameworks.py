"""Lightning, Accelerate and the Hugging Face Trainer, and the page about them."""

import re
from importlib.util import find_spec

import pytest
from site_support import write_roster
from support import ROOT, finish, started, torchrun

PAGE = (ROOT / "docs" / "frameworks.md").read_text()
SECTIONS = re.split(r"^## ", PAGE, flags=re.MULTILINE)


@pytest.mark.skipif(
    not all(map(find_spec, ["lightning", "accelerate", "transformers", "opacus"])),
    reason="needs the `test` extra",
)
def test_the_examples_equal_a_plain_loop_and_resume(tmp_path):
    script = ROOT / "tests" / "framework_checks.py"
    write_roster(tmp_path, names=["basel", "bern"])
    offline = {"HF_HUB_OFFLINE": 1, "HF_HUB_DISABLE_TELEMETRY": 1, "HF_HOME": tmp_path / "hub"}
    with started(*torchrun(2), script, tmp_path, cwd=tmp_path, **offline) as process:
        assert len(re.findall(r"rank \d passed", finish(process))) == 2


@pytest.mark.parametrize("name", ["lightning", "accelerate", "huggingface"])
def test_the_page_quotes_the_example(name):
    def lines(code):
        return {line.partition("  #")[0].strip() for line in code.splitlines()} - {"", "..."}

    [section] = [text for text in SECTIONS[1:] if f"examples/{name}_loop.py" in text]
    quoted = lines("".join(re.findall(r"```py\n(.*?)```", section, re.DOTALL)))
    assert quoted
    assert quoted <= lines((ROOT / "examples" / f"{name}_loop.py").read_text())
