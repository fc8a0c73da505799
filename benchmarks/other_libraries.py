"""The examples for TorchRL and Tianshou, with three seeds. `make other-libraries` installs those first."""

import re
import subprocess
import time
from collections.abc import Iterator

from raw import ROOT, Row


def measure() -> Iterator[Row]:
    for library in ("TorchRL", "Tianshou"):
        code = (ROOT / "examples" / f"with_{library.lower()}.py").read_text()
        for seed in range(3):
            began, python = time.perf_counter(), ROOT / ".venv-libraries" / "bin" / "python"
            printed = subprocess.check_output([python, "-c", code.replace("seed(0)", f"seed({seed})")], text=True)
            gap = float(re.findall(r"exploitability (\S+)", printed)[-1])
            yield {"library": library, "seed": seed, "exploitability": gap, "seconds": time.perf_counter() - began}
