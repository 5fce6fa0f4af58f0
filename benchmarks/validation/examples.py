"""python -m benchmarks.validation.examples NAME [--shrink N] [--realizations N]: a config of jobs/, as a user runs it.

It writes simulated files in the archives' layouts, and runs `fnl-mpi run` on them. The config is unchanged, unless
`--shrink` divides its multipoles and multiplies its angles.
"""

import argparse
import json
import re
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.common import RESULTS, ROOT, peak_bytes, save
from benchmarks.validation.archives import Archives

FOLDER = RESULTS / "examples"
ARCHIVES = {
    "wmap9_v": [Archives.wmap9_v],
    "planck_smica": [Archives.planck_smica],
    "act_planck": [Archives.planck_smica, Archives.act],
}
_KEYS = ("shape", "fnl_hardened_corrected", "sigma_hardened", "fnl", "sigma", "realizations", "filter_steps")


def write_example(name: str, folder: Path, shrink: int = 1) -> Path:
    """The config, with its files beside it."""
    archives = Archives(folder / "data", shrink)
    for write in ARCHIVES[name]:
        write(archives)

    def scaled(line: re.Match) -> str:
        key, values = line[1], [float(each) for each in re.findall(r"[\d.]+", line[2])]
        if key == "drop_stripes":
            return f"{key} = {[each / shrink for each in values]}"
        return f"{key} = {values[0] * shrink if 'arcmin' in key else max(2, round(values[0] / shrink))}"

    text = (ROOT / "jobs" / f"{name}.toml").read_text()
    if shrink > 1:
        text = re.sub(r"(?m)^(lm(?:in|ax)(?:_e)?|beam_fwhm_arcmin|drop_stripes) = (.*)", scaled, text)
    (config := folder / f"{name}.toml").write_text(text)
    return config


def run_example(config: Path, realizations: int | None = None) -> dict[str, Any]:
    """To the end, or until so many realizations are stored: it is then stopped as a scheduler would stop it."""
    start, stored = time.monotonic(), config.parent / "output" / config.stem / "realizations"
    command, peak = [sys.executable, "-m", "fnl_mpi", "run", str(config), "--json"], 0
    with tempfile.TemporaryFile() as output, subprocess.Popen(command, stdout=output) as job:
        while job.poll() is None and not (realizations and len(list(stored.glob("[0-9]*.h5"))) >= realizations):
            peak = max(peak, peak_bytes(job.pid))
            time.sleep(1)
        job.send_signal(signal.SIGTERM)
        job.wait()
        output.seek(0)
        rows = json.loads(output.read() or "[]")
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "exit": job.returncode,
        "wall_seconds": time.monotonic() - start,
        "core_seconds": usage.ru_utime + usage.ru_stime,
        "peak_gb": peak / 1e9 or None,
        "results": [
            {key: row[key] for key in _KEYS} | {key: row[key]["problems"] for key in ("model_check", "self_check")}
            for row in rows
        ],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=ARCHIVES)
    parser.add_argument("--shrink", type=int, choices=[2**power for power in range(7)], default=1)
    parser.add_argument("--realizations", type=int, help="stop once so many are stored")
    given = parser.parse_args()
    label = f"{given.name}_{given.shrink}"
    found = run_example(write_example(given.name, FOLDER / label, given.shrink), given.realizations)
    print(json.dumps(save(FOLDER / "examples.json", label, found)[label], indent=2, ensure_ascii=False))
