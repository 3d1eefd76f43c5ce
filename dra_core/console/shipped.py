"""The templates and examples that are installed beside the code."""

import shutil
from pathlib import Path

from dra_core.errors import ConfigError


def shipped(relative: str) -> Path:
    """A file or folder under `configs` or `requests`, in a checkout or in an installation."""
    root = Path(__file__).resolve().parents[2]
    installed = root / "dra_files"
    return (installed if installed.is_dir() else root) / relative


def write_template(name: str, folder: Path) -> Path:
    target = folder / name
    if target.exists():
        raise ConfigError(f"{target} exists already. Edit it, or name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    target.write_bytes(shipped(f"configs/{name}").read_bytes())
    return target


def copy_example(name: str, folder: Path) -> None:
    if folder.exists() and any(folder.iterdir()):
        raise ConfigError(f"{folder} is not empty. Name a new folder for the example.")
    left_by_runs = shutil.ignore_patterns("__pycache__", "exchange*", "dplocal", "*.log", ".*")
    shutil.copytree(shipped(f"requests/{name}"), folder, ignore=left_by_runs, dirs_exist_ok=True)
