"""Write the request folders of a release, by running that release's own code.

    python tests/released/make_folders.py 59ae6dc format1
    python tests/released/make_folders.py 20380ac format2    # and format2-masked
    python tests/released/make_folders.py eae14e9 format3    # and format3-masked

A zip that has been committed is never written again: it stands for what users have stored. Its
private keys were made for it, and guard nothing.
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
SCORE = {"RunID": "ps", "regr_type_cd": 2, "dependent_vars": "fin", "independent_vars": "age prio"}
STUDY = [
    SCORE | {"by_site": True, "one_round": True},
    RUNS[0] | {"where": "age > 18"},
    RUNS[2],
    RUNS[4] | {"one_round": True, "ps_weight": "overlap", "km_unit": 26, "risk_times": 52},
]
CONSENT = {"allow_event_times": True, "allow_expressions": True}
KEYS = {"known_keys": "../network.keys"}
MASKS = KEYS | {"secure_sums": True}
# The request's own keys, the sites', and the moments that are saved: after so many calls, the
# center's and the sites' in turn.
FOLDERS = {
    "format1": ({"runs": RUNS}, {"allow_event_times": True}, {5: "awaiting", 10: "replied"}),
    "format2": ({"runs": STUDY}, CONSENT, {3: "awaiting", 4: "replied"}),
    "format2-masked": (
        MASKS | {"runs": STUDY},
        KEYS | CONSENT | {"min_sites": 2},
        {4: "replied"},
    ),
    "format3": ({"runs": STUDY}, CONSENT, {3: "awaiting", 4: "replied"}),
    "format3-masked": (
        MASKS | {"site_results": True, "runs": STUDY},
        KEYS | CONSENT | {"min_sites": 2},
        {4: "replied"},
    ),
}


def lay_out(root, asked, policy):
    rows = pd.read_csv(PROJECT / "requests/rossi/recid_dr.csv")
    request = {"request_id": "req", "request_dir": "../exchange", "dp_cd_list": list(SITES)}
    request |= {"reg_ds_in": "rows", "report": False} | asked
    (root / "center").mkdir()
    (root / "center/request.yaml").write_text(yaml.safe_dump(request, sort_keys=False))
    for site in SITES:
        (root / f"site{site}/data").mkdir(parents=True)
        own = rows[rows["dp_cd"] == site].drop(columns="dp_cd")
        own.to_csv(root / f"site{site}/data/rows.csv", index=False)
        keys = {"dp_cd": site, "request_dir": "../exchange"} | policy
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
        asked, policy, moments = FOLDERS[name]
        lay_out(root, asked, policy)
        center = [("center", "center/request.yaml")]
        sites = [("site", f"site{site}/site.yaml") for site in SITES]

        def call(side, config, verb, *flags):
            command = [sys.executable, "-m", f"dra_{side}", verb, config, *flags]
            return subprocess.check_output(command, cwd=root, env=os.environ | {"PYTHONPATH": code})

        def turn(number):
            for party in center if number % 2 else sites:
                call(*party, "run", "--once")

        if "known_keys" in asked:
            lines = [call(*party, "keygen") for party in center + sites]
            (root / "network.keys").write_bytes(b"".join(lines))
        number = 0
        while len(list(root.glob("exchange/msoc/*_outcome.json"))) < len(asked["runs"]):
            number += 1
            turn(number)
            if number in moments:
                save(root, HERE / name / f"{moments[number]}.zip")
        request = root / "center/request.yaml"
        request.write_text(request.read_text().replace("last_runid_in: 0", "last_runid_in: 1"))
        turn(1), turn(2)
        save(root, HERE / name / "finished.zip")


if __name__ == "__main__":
    main(*sys.argv[1:])
