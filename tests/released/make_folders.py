"""Write the request folders of a release, by running that release's own code.

    python tests/released/make_folders.py 59ae6dc format1

A zip that has been committed is never written again: it stands for what users have stored.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

import pandas as pd
import yaml

HERE = Path(__file__).parent
PROJECT = HERE.parents[1]
SITES = (1, 2)
COX = {"regr_type_cd": 10, "dependent_vars": "week", "censoring_var": "arrest", "ties": "efron"}
WEIGHTED = {"independent_vars": "fin", "ps_runid": "ps", "km_var": "fin", "last_runid_in": 0}
RUNS = [
    {"RunID": "a", **COX, "strata_vars": "dp_cd", "independent_vars": "fin age", "ph_test": "log"},
    {"RunID": "b", **COX, "independent_vars": "age race", "class_vars": "race", "robust": True},
    {"RunID": "lm", "regr_type_cd": 1, "dependent_vars": "age", "independent_vars": "prio fin"},
    {"RunID": "ps", "regr_type_cd": 2, "dependent_vars": "fin", "independent_vars": "age prio"},
    {"RunID": "w", **COX, "strata_vars": "dp_cd", **WEIGHTED},
]
# After so many calls, the center's and the sites' in turn.
MOMENTS = {5: "awaiting", 10: "replied"}


def lay_out(root):
    rows = pd.read_csv(PROJECT / "requests/rossi/recid_dr.csv")
    request = {"request_id": "req", "request_dir": "../exchange", "dp_cd_list": list(SITES)}
    request |= {"reg_ds_in": "rows", "report": False, "runs": RUNS}
    (root / "center").mkdir()
    (root / "center/request.yaml").write_text(yaml.safe_dump(request, sort_keys=False))
    for site in SITES:
        (root / f"site{site}/data").mkdir(parents=True)
        own = rows[rows["dp_cd"] == site].drop(columns="dp_cd")
        own.to_csv(root / f"site{site}/data/rows.csv", index=False)
        keys = {"dp_cd": site, "request_dir": "../exchange", "allow_event_times": True}
        (root / f"site{site}/site.yaml").write_text(yaml.safe_dump(keys))


def save(root, target):
    """Logs name local paths, and a cache is only ever read by the version that wrote it."""
    target.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(root.rglob("*")):
            kept = "cache" not in path.parts and not path.name.endswith((".log", "lock"))
            if path.is_file() and kept:
                archive.write(path, path.relative_to(root))


def main(commit, name):
    with tempfile.TemporaryDirectory() as code, tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", commit], cwd=PROJECT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(code, filter="data")
        root = Path(folder)
        lay_out(root)

        def call(side, config):
            command = [sys.executable, "-m", f"dra_{side}", "run", config, "--once"]
            subprocess.run(command, cwd=root, env=os.environ | {"PYTHONPATH": code}, check=True)

        def turn(number):
            if number % 2:
                call("center", "center/request.yaml")
                return
            for site in SITES:
                call("site", f"site{site}/site.yaml")

        number = 0
        while len(list(root.glob("exchange/msoc/*_outcome.json"))) < len(RUNS):
            number += 1
            turn(number)
            if number in MOMENTS:
                save(root, HERE / name / f"{MOMENTS[number]}.zip")
        request = root / "center/request.yaml"
        request.write_text(request.read_text().replace("last_runid_in: 0", "last_runid_in: 1"))
        turn(1), turn(2)
        save(root, HERE / name / "finished.zip")


if __name__ == "__main__":
    main(*sys.argv[1:])
