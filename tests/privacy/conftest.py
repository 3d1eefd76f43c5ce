import pytest

from dra_center.pool import Pool
from dra_center.unmasking import unmasked
from dra_core.catalogue import REPLIES
from dra_core.records.parcel import Parcel


@pytest.fixture
def received(monkeypatch):
    """All that the center can read: each reply as it was sent, and each total that opens."""
    parcels, seen, opened = [], set(), Pool.opened

    def noting(plan, contents):
        if (key := (plan.key, *contents.values())) in seen:
            return opened(plan, contents)
        seen.add(key)
        sent = {site: Parcel.from_parquet(content, REPLIES) for site, content in contents.items()}
        if plan.secure_sums:
            total, sent = unmasked(plan, sent)
            parcels.append(total)
        parcels.extend(sent.values())
        return opened(plan, contents)

    monkeypatch.setattr(Pool, "opened", noting)
    return parcels
