"""One run at one site, with no center and no messages."""

from dra_core.console.journal import Journal
from dra_core.spec import RunSpec
from dra_site.analyses.run import SiteRun
from dra_site.config import SiteConfig
from dra_site.parts import columns_of_run
from dra_site.rows.library import Library


def spec_of(keys):
    return RunSpec.parse({"RunID": "m", "reg_ds_in": "rows", "dp_cd_list": [1]} | keys, "the run")


def plan_of(keys):
    return spec_of(keys).plan


def site_run(folder, rows, keys, **config):
    (folder / "data").mkdir(exist_ok=True)
    rows.to_parquet(folder / "data/rows.parquet", index=False)
    site = SiteConfig.parse({"dp_cd": 1, "request_dir": "exchange"} | config, "the site", folder)
    library = Library(site, folder / "cache", False, Journal(folder / "log", quiet=True))
    plan = plan_of(keys)
    return SiteRun(plan, library.table("rows", columns_of_run(plan), []), None)


def coded_run(folder, rows, records, keys, save=None, **config):
    """With the data set `claims` beside the rows. `save` is one of `support.formats`."""
    (data := folder / "data").mkdir(parents=True)
    if save:
        save(records, data)
    else:
        records.to_parquet(data / "rows.parquet", index=False)
    (saved,) = data.iterdir()
    saved.rename(data / saved.name.replace("rows", "claims"))
    return site_run(folder, rows, keys, **config)
