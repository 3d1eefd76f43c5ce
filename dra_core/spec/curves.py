"""The keys of a Cox run's curves, and of the risks that are read from them."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from dra_core.config.settings import Label, Settings, Variable, Words

_MOST_STEPS, _MOST_TIMES = 10_000, 100


def _in_order(times: tuple[float, ...]) -> tuple[float, ...]:
    if list(times) != sorted(set(times)):
        raise ValueError("list each time once, from the earliest to the latest")
    return times


Times = Annotated[
    tuple[Annotated[float, Field(gt=0)], ...],
    Words,
    AfterValidator(_in_order),
    Field(max_length=_MOST_TIMES),
]


class CurveKeys(Settings):
    km_var: Variable | None = None
    km_unit: float | None = Field(None, gt=0)
    risk_times: Times = ()
    competing_values: Annotated[tuple[Label, ...], Words] = Field(
        (), alias="competing_lev", max_length=1000
    )

    @model_validator(mode="after")
    def _curves_agree(self) -> Self:
        if (self.km_unit or self.risk_times) and not self.km_var:
            key = "km_unit" if self.km_unit else "risk_times"
            raise ValueError(f"{key} needs km_var, the column whose groups have curves. Add it")
        if self.km_unit and not self.risk_times:
            raise ValueError("km_unit needs risk_times, whose last is the curves' end. Add it")
        if self.km_unit and not 1 <= self.risk_times[-1] / self.km_unit <= _MOST_STEPS:
            raise ValueError(
                f"the last of risk_times must be 1 to {_MOST_STEPS:,} times km_unit. Change one"
            )
        return self
