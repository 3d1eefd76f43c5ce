"""The formats of messages, and the release of dra that first read each."""

import re

FORMAT = 3
SINCE = {1: (0, 1), 2: (0, 2), 3: (0, 3)}


def newest_format(dra_version: str) -> int:
    """The newest of today's formats that a party with this version reads."""
    release = tuple(map(int, re.findall(r"[0-9]{1,6}", dra_version)[:2]))
    return max((number for number, since in SINCE.items() if release >= since), default=1)


def release_of(number: int) -> str:
    return ".".join(map(str, SINCE[number]))
