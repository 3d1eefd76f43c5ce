"""Text: decoded from bytes, made harmless for a terminal or a spreadsheet, and put in messages."""

import difflib
import re
from collections.abc import Iterable

# Control characters, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def encoding_of(raw: bytes) -> str:
    import chardet

    found = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=len(raw) + 1)
    return found["encoding"] or "utf-8"


def decode(raw: bytes) -> str:
    """The text of a whole file."""
    if raw.isascii() and b"\0" not in raw:  # to load the detector is a quarter of an idle call
        return raw.decode()
    return raw.decode(encoding_of(raw), errors="replace")


def printable(text: str) -> str:
    """The text, with whatever a terminal would obey spelled out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n").replace("\t", "\\t")


def is_number(text: str) -> bool:
    return _PLAIN_NUMBER.fullmatch(text) is not None


def spreadsheet_safe(text: str) -> str:
    """The text as a cell that no spreadsheet will run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return ("'" if risky else "") + printable(text)


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_folded = {choice.casefold(): choice for choice in choices}
    found = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return by_folded[found[0]] if found else None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    found = nearest(word, choices)
    return f' Did you mean "{found}"?' if found is not None else ""


def listing(words: Iterable[object], most: int = 12) -> str:
    every = [str(word) for word in words]
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
