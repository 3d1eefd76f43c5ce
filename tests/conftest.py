import functools
import itertools
import os
import secrets

import pytest
from hypothesis import HealthCheck, settings

from support.network import Network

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


@pytest.fixture(autouse=True)
def same_secret(monkeypatch):
    """It decides whom a description leaves out."""
    monkeypatch.setattr(secrets, "randbits", lambda bits: 20240229)


@pytest.fixture
def network(tmp_path):
    """Makes a new network at each call."""
    numbers = itertools.count()

    @functools.wraps(Network)
    def make(*arguments, **keys):
        return Network(tmp_path / f"network{next(numbers)}", *arguments, **keys)

    return make
