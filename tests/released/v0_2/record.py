"""Describe the interface of release 0.2.0, and write the files that the tests in this folder hold later releases to.

It was run once, with the Python and R packages 0.2.0 installed, as `python -m tests.released.v0_2.record`. What it
wrote is frozen.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import ssdtr
from tests.released.record import flags, names, shape
from tests.released.v0_2 import program

HERE = Path(__file__).parent
STUDY = {"n_labeled": 135, "n_unlabeled": 300, "seed": 3, "methods": ["augmented"]}
KEPT = ("*.json", "recommended*.csv", "selected.csv")


def study(checkpoint, replications):
    setting = ssdtr.datasets.setting("continuous", estimator=ssdtr.DWOLS)
    return ssdtr.simulation.run(setting, **STUDY, replications=replications, checkpoint=checkpoint)


def describe_r(folder, *rds_folder, env=None):
    shutil.copy(program.FILES / "cohort.csv", folder)
    command = ["Rscript", HERE / "describe.R", HERE / "program.R", "r.json", *rds_folder]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "r.json").read_text())


if __name__ == "__main__":
    if ssdtr.__version__ != "0.2.0":
        sys.exit("These files stand for ssdtr 0.2.0, and no other release may write them.")
    program.cohort().to_csv(program.FILES / "cohort.csv", index=False)
    study(program.FILES / "study.jsonl", 3).table().to_csv(program.FILES / "study_table.csv", index=False)
    interface = {"names": names(), "flags": flags()}
    for name, part in program.PARTS.items():
        with tempfile.TemporaryDirectory() as folder:
            interface[name] = shape(part(Path(folder)))
            for pattern in KEPT if name == "commands" else ():
                for path in Path(folder).glob(pattern):
                    shutil.copy(path, program.FILES)
    with tempfile.TemporaryDirectory() as folder:
        interface |= describe_r(Path(folder), program.FILES)
    lines = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(key)}: {json.dumps(own)}" for key, own in found.items()) + "\n}"
        for part, found in interface.items()
    )
    (HERE / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
