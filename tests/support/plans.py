"""A plan taken through its rounds directly: the sites' sums, their gates and the center's parts."""

import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from dra_center.pool import Pool
from dra_center.protocol.analysis import Analysis, first_task
from dra_core.console.journal import Journal
from dra_core.records.parcel import Parcel
from dra_site.analyses.run import SiteRun
from dra_site.config import SiteConfig
from dra_site.memory.store import memories
from dra_site.parts import Asked, columns_of_run, drafts_of
from dra_site.release.admission import Admission
from dra_site.release.drafts import Allowed
from dra_site.release.gate import Gate
from dra_site.release.guards import refuse_if_any
from dra_site.release.judge import Judge
from dra_site.rows.library import Library
from support.network import NO_GUARDS, by_site
from support.site_run import plan_of


class Site:
    """It raises what a real one would send as an error. It answers no subgroups and no masks."""

    def __init__(self, folder, code, rows, plan, policy, fitted):
        (folder / "data").mkdir(parents=True)
        rows.to_parquet(folder / "data/rows.parquet", index=False)
        keys = policy | {"dp_cd": code, "request_dir": "exchange"}
        self._config = config = SiteConfig.parse(keys, "the site", folder)
        library = Library(config, folder / "cache", False, Journal(folder / "log", quiet=True))
        self.close = library.close
        self._admission = Admission(config, False, memories(folder, keeps=False))
        refuse_if_any(self._admission.before_reading(plan))
        self._run = SiteRun(plan, library.table("rows", columns_of_run(plan), []), fitted)
        refuse_if_any(self._admission.on_rows(plan, self._run.counts))

    def answer(self, task):
        found = self._run.found(drafts_of(self._run, Asked(task, keep_rows=list)), task, Allowed())
        (decision,) = Judge(self._config, {"": found}).decide().values()
        return Parcel(record for record, _ in Gate(self._config, decision).release().records)


def tables_of(plan, frames, policy=NO_GUARDS, fitted=None):
    """Of a run that must converge. `frames` holds each site's rows; `fitted`, the pooled score."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack, np.errstate(all="ignore"):
        sites = {}
        for code in plan.sites:
            site = Site(Path(folder, code), code, frames[int(code)], plan, policy, fitted)
            sites[code] = stack.enter_context(closing(site))

        def pool(task):
            return Pool({code: site.answer(task) for code, site in sites.items()})

        task = first_task(plan, [fitted] if fitted else [])
        analysis = Analysis(plan, task, pool(task))
        while task := analysis.ask():
            analysis.absorb(task, pool(task))
        finding = analysis.finish()
    assert finding.status.code == 0, finding.status.reason
    return {name: table.to_pandas() for name, table in finding.tables.items()}


def fit_plan(rows, run, **keys):
    """The column dp_cd splits the rows."""
    frames = by_site(rows)
    return tables_of(plan_of({"dp_cd_list": list(map(str, frames))} | run | keys), frames)
