"""Save R's answers to the cases in `support/cases.py`, fitted to the pooled rows.

Needs R with survival, sandwich and jsonlite (Debian: r-cran-survival and so on). From `tests`:

    python -m reference.make_answers
"""

import json
import subprocess
import tempfile
from pathlib import Path

from support.cases import ANSWERS, CASES
from support.cohorts import COHORTS

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for cohort, make in COHORTS.items():
        make().to_csv(folder / f"{cohort}.csv", index=False)
    (folder / "cases.json").write_text(json.dumps(CASES))
    subprocess.run(["Rscript", Path(__file__).with_name("answers.R")], cwd=folder, check=True)
    found = json.loads((folder / "answers.json").read_text())
lines = (f"{json.dumps(case)}: {json.dumps(answer)}" for case, answer in found.items())
ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
