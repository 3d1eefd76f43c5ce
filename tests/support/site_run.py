"""One run at one site, with no center and no messages."""

from dra_core.console.journal import Journal
from dra_core.spec import RunSpec
from dra_site.analyses.run import SiteRun, columns_of_run
from dra_site.config import SiteConfig
from dra_site.rows.library import Library


def spec_of(keys):
    return RunSpec.parse({"RunID": "m", "reg_ds_in": "rows", "dp_cd_list": [1]} | keys, "the run")


def plan_of(keys):
    return spec_of(keys).plan


def site_run(folder, rows, keys):
    (folder / "data").mkdir()
    rows.to_parquet(folder / "data/rows.parquet", index=False)
    config = SiteConfig.parse({"dp_cd": 1, "request_dir": "exchange"}, "the site", folder)
    library = Library(config, folder / "cache", False, Journal(folder / "log", quiet=True))
    plan = plan_of(keys)
    return SiteRun(plan, library.table("rows", columns_of_run(plan), []), None)
