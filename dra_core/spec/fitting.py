"""The keys that say how a model is fitted and summarised."""

from typing import Annotated

from pydantic import Field

from dra_core.config.settings import FileName, Settings
from dra_core.limits import MAX_GROUPS, MAX_ITERATIONS

Groups = Annotated[int, Field(ge=1, le=MAX_GROUPS)]


class FitKeys(Settings):
    initial_table: FileName | None = Field(None, alias="tbl_intial_est")
    xconv: float = Field(1e-4, gt=0)
    max_iterations: int = Field(20, alias="max_iter_nb", ge=0, le=MAX_ITERATIONS)
    alpha: float = Field(0.05, gt=0, lt=1)
    groups: Groups = 10
    max_groups: Groups = Field(10_000, alias="max_numb_of_grp")
    min_count: int = Field(6, alias="min_count_per_grp_glob", ge=1, le=10**9)
    robust: bool | None = None
    ridge: float = Field(0.0, ge=0, le=1e12)
    one_round: bool = False
    firth: bool = False
