"""Build the wheel, install it outside the checkout, and use it there."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

USE_THE_SOLUTIONS = """
import pathlib, mf_agents, mf_envs
for package in (mf_envs, mf_agents):
    folder = pathlib.Path(package.__file__).parent
    assert folder.parent.name == "site" and (folder / "py.typed").exists(), folder
score = mf_envs.evaluate("CrowdAversion-v0", lambda observations: 0 * observations[:, 1:], episodes=512)
assert 300 < score.regret < 360, score
for name in ("Congestion", "Kuramoto", "Tournament", "Flocking", "Savings"):
    assert mf_envs.solve(f"{name}-v0", "mfc").reward >= mf_envs.solve(f"{name}-v0", "mfg").reward
"""

with tempfile.TemporaryDirectory() as scratch:
    site, cache = Path(scratch) / "site", Path(scratch) / "cache"
    variables = os.environ | {"PYTHONPATH": str(site), "MF_ENVS_CACHE": str(cache)}

    def run(*arguments: object) -> bytes:
        return subprocess.check_output([sys.executable, *map(str, arguments)], cwd=scratch, env=variables)

    run("-m", "build", "--wheel", "--outdir", scratch, Path(__file__).resolve().parent.parent)
    run("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, *Path(scratch).glob("*.whl"))
    run("-c", USE_THE_SOLUTIONS)
    assert not cache.exists(), "The wheel lacks a shipped solution, so it was solved again."
    result = json.loads(run(site / "bin" / "mfq", "train", "MeanVariancePortfolio-v0", "--set", "steps=20", "--json"))
    assert result["errors"]["E_psi"] < 0.05, result
print("The wheel works.")
