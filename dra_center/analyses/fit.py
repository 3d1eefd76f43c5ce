"""The part of a run that maximises a likelihood."""

from dra_center.findings.coefficients import Estimates
from dra_center.findings.part import CenterPart, Status
from dra_center.findings.solution import Solver
from dra_center.pool import Pool
from dra_core.records.parcel import Parcel


class Fit(CenterPart):
    """Its solver does the rounds. A family adds only its warnings and its tables."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def ask(self) -> Parcel:
        return self.solver.ask()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        self.solver.absorb(asked, pool)

    def estimates(self) -> tuple[Estimates, Status]:
        solution = self.solver.solution()
        return solution.estimates, solution.status
