"""Makes sure that .venv holds this checkout, with the extras named on the command line.

It runs before anything is installed, so it uses only the standard library.
"""

import fcntl
import hashlib
import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
STATE = ROOT / ".venv.lock"


def prepare(extras: set[str]) -> None:
    try:
        state = json.loads(STATE.read_text())
    except ValueError:
        state = {}
    recipe = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = VENV / "dlearn-recipe"
    # A half-installed package can look whole to pip, and a moved environment is broken.
    intact = PYTHON.exists() and not state.get("busy") and state.get("root", str(ROOT)) == str(ROOT)
    installed = set(state.get("extras", []))
    if intact and stamp.exists() and stamp.read_text() == recipe and extras <= installed:
        return

    print("Installing dlearn into .venv. This happens once.", file=sys.stderr, flush=True)
    wanted = sorted(extras | installed)
    STATE.write_text(json.dumps({"busy": True, "extras": sorted(installed)}))
    if not intact:
        subprocess.run([sys.executable, "-m", "venv", "--clear", VENV], check=True)
    package = f"{ROOT}[{','.join(wanted)}]" if wanted else ROOT
    subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", "--editable", package], check=True)
    stamp.write_text(recipe)
    STATE.write_text(json.dumps({"root": str(ROOT), "extras": wanted}))


if __name__ == "__main__":
    if sys.hexversion < 0x030B0000:
        sys.exit("dlearn needs Python 3.11 or newer. Name one with PYTHON=python3.12, for example.")
    with open(STATE, "a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            prepare(set(sys.argv[1:]))
        except (subprocess.CalledProcessError, KeyboardInterrupt):
            sys.exit("The install did not finish. Run the same command to try again.")
