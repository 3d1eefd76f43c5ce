"""The keys that name and present results. They stay at the center, and are no part of a run."""

from typing import Any

from pydantic import Field

from dra_core.settings import Settings, Text


class Presentation(Settings):
    report: bool = True
    title: Text | None = None
    labels: dict[str, Any] = Field(default_factory=dict)
    sas_output: bool = False
    suppress_under: int = Field(0, ge=0)


class RunPresentation(Settings):
    label: Text | None = None
    labels: dict[str, Any] = Field(default_factory=dict)
