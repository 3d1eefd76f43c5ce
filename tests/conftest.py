import functools
import itertools
import os

import pytest
from hypothesis import HealthCheck, settings

from support.network import CACHE_VARIABLE, Network

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=6,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Only a power cut could show the difference, and thousands of syncs are slow."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """For the notes of idle calls."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(CACHE_VARIABLE, str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def network(tmp_path):
    """Makes a new network at each call."""
    numbers = itertools.count()

    @functools.wraps(Network)
    def make(*arguments, **keys):
        return Network(tmp_path / f"network{next(numbers)}", *arguments, **keys)

    return make
