"""A Dask cluster on this machine. It prints its address, and lasts until its input is closed."""

import sys

from distributed import LocalCluster

if __name__ == "__main__":
    # With no dashboard, the scheduler still serves a few pages.
    pages = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=pages) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()
