"""Follow a page of the manual as a reader would, with real processes.

A block whose first line is a comment naming a file is saved as that file. A `console` block's
commands are run, and each of its other lines must be in their output. A `python` block is run.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from support.cohorts import PROJECT

PAGES = [PROJECT / "README.md", PROJECT / "requests/README.md", *sorted(PROJECT.glob("docs/*.md"))]
_FILE_NAME = re.compile(r"(?:#|/\*) (\w+\.(?:yaml|sas))\b")


def page(name):
    return (PROJECT / "docs" / name).read_text(encoding="utf-8")


def section(name, heading):
    _, found, rest = page(name).partition(f"\n## {heading}\n")
    assert found, f"{name} has no section {heading}"
    return rest.partition("\n## ")[0]


def blocks(text, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    return [(kind, body) for kind, body in found if kind in languages or not languages]


def _run(arguments, folder):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, encoding="utf-8", timeout=200
    )
    assert done.returncode == 0, f"{arguments}\n{done.stdout}{done.stderr}"
    return done.stdout


def run_command(line, folder):
    command, _, target = line.partition(" > ")
    program, *arguments = shlex.split(command)
    output = _run(["-X", "utf8", "-m", Path(program).name.replace("-", "_"), *arguments], folder)
    if target:
        (folder / target).write_text(output, encoding="utf-8")
    return output


def follow(text, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for kind, body in blocks(text):
        if named := _FILE_NAME.match(body):
            (folder / named[1]).write_text(body, encoding="utf-8")
        elif kind == "python":
            _run(["-X", "utf8", "-c", body], folder)
        elif kind == "console":
            printed = ""
            for line in body.splitlines():
                if line.startswith("$ "):
                    printed = " ".join(run_command(line[2:], folder).split())
                else:
                    assert " ".join(line.split()) in printed
