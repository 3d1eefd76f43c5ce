"""What a party says of a share that has no locks."""

import errno
import os

import pytest

from support.network import assert_ends

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize(
    "code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS], ids=errno.errorcode.get
)
def test_a_share_with_no_locks_is_named_as_the_cause(network, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    net = network()
    net.center()
    fresh, used = network(), network()
    used.round()  # which leaves a lock file
    monkeypatch.setattr(fcntl, "flock", refuse)
    for ran in (fresh.center(), used.center(), net.site(1)):
        assert_ends(ran, 1, "has no file locks", os.strerror(code))
        assert "another account" not in ran.text
