"""The reader of YAML config files, with limits on their size.

Every value stays text until its key says what it is, so `07` is not octal, `no` is not false and
`1e-4` is a number wherever one is wanted.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from dra_core.errors import ConfigError
from dra_core.limits import MAX_CONFIG_BYTES, MAX_YAML_DEPTH, MAX_YAML_NODES
from dra_core.text import decode

_NULLS = {"", "~", "null", "Null", "NULL"}
_INVISIBLE = re.compile(r"[\u200b\u2060\ufeff]")
# Within Chinese or Japanese text, a wide space is typed on purpose, as in a folder's name.
_UNUSUAL_SPACE = re.compile(
    r"[\xa0\u1680\u2000-\u200a\u202f\u205f]|(?<![\u3001-\uffef])\u3000|\u3000(?![\u3001-\uffef])"
)
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_mapping(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"{path}: {error.strerror}. Name a config file; the init command writes one."
        ) from error
    if len(raw) > MAX_CONFIG_BYTES:
        raise ConfigError(f"{path} is over the limit of {MAX_CONFIG_BYTES:,} bytes for a config.")
    pasted = _INVISIBLE.sub("", decode(raw))
    text = _UNUSUAL_SPACE.sub(" ", pasted)
    try:
        _check_size(text)
        if text != pasted:
            text = _with_quotes_as_pasted(text, pasted)
        node = yaml.compose(text, Loader=_Loader)
        content = None if node is None else _plain(node)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "Indent with spaces, and put a space after each colon."
        if "escape" in str(error.problem) or "hex" in str(error.problem):
            hint = "Put a Windows path in single quotes, or in none."
        if "nesting" in str(error.problem):  # the parser's own limit, met as it reads ahead
            hint = f"Its nesting is over the limit of {MAX_YAML_DEPTH} levels. Flatten it."
        raise ConfigError(f"{path}{line}: {error.problem}. {hint}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise ConfigError(f"{path}: {error}") from error
    if not isinstance(content, dict):
        raise ConfigError(f"{path} must hold lines of `key: value`. The init command writes one.")
    return content


def _with_quotes_as_pasted(text: str, pasted: str) -> str:
    """Quotes are the way to name a column or a folder that does hold an unusual space."""
    characters = list(text)
    for token in yaml.scan(text, Loader=_Loader):
        if isinstance(token, yaml.ScalarToken) and token.style in ("'", '"'):
            assert token.start_mark and token.end_mark
            quoted = slice(token.start_mark.index, token.end_mark.index)
            characters[quoted] = pasted[quoted]
    return "".join(characters)


def _check_size(text: str) -> None:
    """Measure the document, aliases written out, before anything is built from it."""
    anchored: dict[str | None, tuple[int, int]] = {}
    opened: list[tuple[str | None, int, int]] = []
    nodes = deepest = 0
    for event in yaml.parse(text, Loader=_Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes, deepest))
            nodes, deepest = nodes + 1, len(opened)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, nodes_before, deepest_before = opened.pop()
            anchored[anchor] = (nodes - nodes_before, deepest - len(opened))
            deepest = max(deepest, deepest_before)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _, _ in opened):
                raise ValueError(f"the alias *{event.anchor} holds itself. Remove it.")
            size, depth = anchored.get(event.anchor, (1, 0))
            nodes, deepest = nodes + size, max(deepest, len(opened) + depth)
        else:
            nodes += 1
        if deepest > MAX_YAML_DEPTH:
            raise ValueError(f"nesting is over the limit of {MAX_YAML_DEPTH} levels. Flatten it.")
        if nodes > MAX_YAML_NODES:
            raise ValueError(f"aliases expand past the limit of {MAX_YAML_NODES:,} values.")


def _plain(node: yaml.Node) -> Any:
    if isinstance(node, yaml.ScalarNode):
        if "\N{REPLACEMENT CHARACTER}" in node.value:
            raise ValueError(f"line {node.start_mark.line + 1} is garbled. Save the file as UTF-8.")
        return None if not node.style and node.value in _NULLS else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    inherited: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key_node, value_node in node.value:
        key, value, line = key_node.value, _plain(value_node), key_node.start_mark.line + 1
        if not isinstance(key, str):
            raise ValueError(f"line {line} has a list where a key belongs.")
        if key in own:
            raise ValueError(f'the key "{key}" is given again on line {line}. Keep one.')
        if key != "<<":
            own[key] = value
            continue
        for source in value if isinstance(value, list) else [value]:
            if not isinstance(source, dict):
                raise ValueError(f"the << on line {line} must name a block of keys.")
            inherited = source | inherited
    return inherited | own
