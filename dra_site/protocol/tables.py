"""The tables of one message's runs, each read once with the columns that all of them need."""

import itertools
from collections.abc import Iterator, Sequence

from dra_core.plan import Plan
from dra_core.plan.names import is_among
from dra_site.analyses.run import dense_width
from dra_site.cohort.survey import Surveyor
from dra_site.parts import columns_of_run
from dra_site.release.admission import Admission
from dra_site.release.guards import Guards, refusal_of, refuse_if_any
from dra_site.rows.library import Library
from dra_site.rows.roster import Roster, remembered_keys, roles_in
from dra_site.rows.table import Table


class Tables:
    """Finds each run's table. Columns that the policy forbids are never read."""

    def __init__(self, plans: Sequence[Plan], library: Library, admission: Admission) -> None:
        self._plans, self._library, self._admission = plans, library, admission
        self._policy = admission.policy
        self._rosters: dict[Table, Roster] = {}
        library.begin(plans, self._policy)

    def of(self, plan: Plan) -> Table:
        refuse_if_any(Guards(self._policy, plan).judge_access())
        memory, allowed = self._admission.memory(plan), self._policy.allowed_vars
        earlier = [
            key
            for key in (remembered_keys(memory) if memory else ())
            if allowed is None or is_among(key[1:], allowed)
        ]
        others = itertools.chain([earlier], map(columns_of_run, self._alike(plan)))
        widths = map(dense_width, (plan, *self._plans))
        return self._library.table_of(plan, columns_of_run(plan), others, widths)

    def surveyor(self, plan: Plan) -> Surveyor:
        table, memory = self.of(plan), self._admission.memory(plan)
        assert memory
        if table not in self._rosters or self._rosters[table].name != memory.index.roster:
            self._rosters[table] = Roster(memory, table, roles_in([plan, *self._alike(plan)]))
        return Surveyor(self._rosters[table])

    def _alike(self, plan: Plan) -> Iterator[Plan]:
        """The message's runs on the same data set."""
        for other in self._plans:
            is_alike = other.rows.dataset.casefold() == plan.rows.dataset.casefold()
            if is_alike and not refusal_of(Guards(self._policy, other).judge_access()):
                yield other
