"""Save R's answers to the cases in `support/cases.py` and `support/studies.py`, on pooled rows.

Needs R with survival, sandwich, metafor and jsonlite (Debian: r-cran-survival and so on). From
`tests`:

    python -m reference.make_answers
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from support.cases import ANSWERS, CASES
from support.cohorts import COHORTS
from support.studies import SCORES, STUDY_ANSWERS, STUDY_CASES, study_rows


def ask_r(script, frames, **inputs):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, frame in frames.items():
            frame.to_csv(folder / f"{stem}.csv", index=False)
        for stem, value in inputs.items():
            (folder / f"{stem}.json").write_text(json.dumps(value))
        shutil.copy(Path(__file__).with_name("ph_test.R"), folder)
        subprocess.run(["Rscript", Path(__file__).with_name(script)], cwd=folder, check=True)
        return json.loads((folder / "answers.json").read_text())


def save(path, found):
    lines = (f"{json.dumps(case)}: {json.dumps(answer)}" for case, answer in found.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    cohorts = {name: make() for name, make in COHORTS.items()}
    save(ANSWERS, ask_r("answers.R", cohorts, cases=CASES))
    study = {"rows": study_rows()}
    save(STUDY_ANSWERS, ask_r("study_answers.R", study, cases=STUDY_CASES, scores=SCORES))
