"""`dra-center from-sas`: a request file from a SAS wrapper's `%distributed_regression` calls."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from dra_center.commands.sas_conditions import Condition
from dra_center.commands.sas_missing import may_differ
from dra_core.errors import ConfigError
from dra_core.expressions.grammar import parse
from dra_core.expressions.tree import Fault
from dra_core.limits import MAX_CONFIG_BYTES, MAX_RUNS, MAX_TERMS, MAX_TEXT_LENGTH
from dra_core.spec import RunSpec
from dra_core.spec.request import OF_THE_PROCESS, parse_request
from dra_core.text import decode, one_line

_VARIABLE_LISTS = ("independent_vars", "strata_vars", "class_vars")
_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_CALL = re.compile(r"%(\w+)\s*\(")
_QUOTING = re.compile(r"%(?:nr)?(?:str|b?quote|unquote)\s*\(([^()]*)\)", re.IGNORECASE)
_LONGEST_VALUE = 65_534  # SAS's own limit
_MOST_EXPANDED = 4 * MAX_CONFIG_BYTES  # characters from all macro variables and ranges
_MOST_NOTES = 1_000


class _Wrapper:
    """A SAS program, read in order so that each call sees the `%let` values of its place."""

    def __init__(self, text: str) -> None:
        self.variables: dict[str, str] = {}
        self.calls: list[dict[str, str]] = []
        self.notes: list[str] = []
        self.infolder = "."
        self._expanded = 0
        # Comments become spaces, but keep their line ends, so that lines can be named.
        self._text = re.sub(
            rf"{_QUOTED}|(/\*.*?(?:\*/|\Z))",
            lambda found: re.sub(r"[^\n]", " ", found[0]) if found[1] else found[0],
            text,
            flags=re.DOTALL,
        )
        at = 0
        while at < len(self._text):
            at = self._statement(at)

    def _note(self, at: int, text: str) -> None:
        if len(self.notes) == _MOST_NOTES:
            raise ValueError(
                f"over {_MOST_NOTES:,} of its parts cannot be translated. Copy the calls and their"
                " %let statements to a file of their own."
            )
        self.notes.append(f"line {self._text.count(chr(10), 0, at) + 1}: {text}")

    def _expansion(self, text: str) -> str:
        """Count each piece as it is made: a short program can ask for gigabytes."""
        self._expanded += len(text)
        if self._expanded > _MOST_EXPANDED:
            raise ValueError(
                f"its macro variables and ranges grow past {_MOST_EXPANDED:,} characters in all."
                " Shorten them, or split the program."
            )
        return text

    def _statement(self, at: int) -> int:
        """Take in the statement that starts here, and return where the next one does."""
        text = self._text
        if text[at].isspace() or text[at] == ";":
            return at + 1
        call = _CALL.match(text, at)
        if call and call[1].lower() not in ("if", "do"):
            return self._macro(call)
        end = text.find(";", at) + 1 or len(text)
        statement = text[at:end].rstrip("; \t\r\n")
        if statement.startswith(("*", "%*")):
            pass
        elif let := re.fullmatch(r"%let\s+(\w+)\s*=(.*)", statement, re.IGNORECASE | re.DOTALL):
            self.variables[let[1].lower()] = self._resolved(let[2])
        elif library := re.fullmatch(
            rf"libname\s+infolder\s+({_QUOTED}).*", statement, re.IGNORECASE
        ):
            self._library(at, self._resolved(library[1][1:-1]))
        elif re.match(r"%(if|else|do|macro|include|inc)\b|(data|proc)\s", statement, re.IGNORECASE):
            self._note(
                at,
                f'"{" ".join(statement.split())[:50]}" is not run. Each call is taken once, as'
                " written",
            )
            if inner := re.search(
                r"%(distributed_regression\s*\(|let\s)", statement, re.IGNORECASE
            ):
                return at + inner.start()
        return end

    def _macro(self, call: re.Match[str]) -> int:
        arguments, end = _arguments(self._text, call.end())
        if end is None:
            line = self._text.count("\n", 0, call.end()) + 1
            raise ValueError(f"a macro call near line {line} is never closed. Add its ).")
        if call[1].lower() == "distributed_regression":
            if len(self.calls) == MAX_RUNS:
                raise ValueError(f"it has over {MAX_RUNS} calls, a request's limit. Split it.")
            self.calls.append(self._call(call.start(), arguments))
        elif call[1].lower() != "create_cox_reg_rpt":  # the report is written anyway
            self._note(call.start(), f"the macro %{call[1]} is not run")
        return end + 1

    def _library(self, at: int, path: str) -> None:
        if re.search(r"[&%]\w", path):
            self._note(at, f"the library infolder is {path}. Set infolder yourself")
        else:
            self.infolder = path

    def _resolved(self, value: str) -> str:
        for _ in range(10):  # && and nested quoting each need a further pass
            before = value
            value = re.sub(r"&&|&(\w+)\.?", self._referred_to, value)
            value = _QUOTING.sub(r"\1", value)
            if len(value) > _LONGEST_VALUE:
                raise ValueError(f"a macro variable grows past {_LONGEST_VALUE:,} characters.")
            if value == before:
                break
        return " ".join(value.split())

    def _referred_to(self, reference: re.Match[str]) -> str:
        if not reference[1]:
            return "&"
        return self._expansion(self.variables.get(reference[1].lower(), reference[0]))

    def _call(self, at: int, arguments: list[str]) -> dict[str, str]:
        given: dict[str, str] = {}
        for argument in map(self._resolved, arguments):
            if named := re.fullmatch(r"(\w+) ?= ?(.*)", argument):
                given[named[1]] = named[2]
            elif argument and given:  # a list written with commas
                last = next(reversed(given))
                given[last] += f" {argument}"
                if len(given[last]) > _LONGEST_VALUE:
                    raise ValueError(f"{last} is over {_LONGEST_VALUE:,} characters. Shorten it.")
            elif argument:
                self._note(at, f'"{argument}" has no parameter name')
        keys: dict[str, str] = {}
        for name, value in given.items():
            try:
                (key,) = RunSpec.spell({name: value}, "", also=[*OF_THE_PROCESS, "last_runid_in"])
            except ConfigError:
                self._note(at, f"the parameter {name}={value} is unknown, and is left out")
                continue
            if re.search(r"[&%]\w", value):
                self._note(at, f"{key}={value} needs SAS to work out. Write its value in")
            value = re.sub(r"^(data_in|infolder)\.", "", value, flags=re.IGNORECASE)  # a library
            if key == "reg_ds_in" and (optioned := re.fullmatch(r"([^ (]+) ?\((.*)\)", value)):
                keys |= {key: optioned[1], **self._data_set_options(at, optioned[2])}
            elif value:
                keys[key] = " ".join(self._names(at, value)) if key in _VARIABLE_LISTS else value
        return keys

    def _data_set_options(self, at: int, options: str) -> dict[str, str]:
        found = {}
        if opening := re.search(r"\bwhere ?= ?\(", options, re.IGNORECASE):
            end = _arguments(options, opening.end())[1] or len(options)
            condition = options[opening.end() : end].strip()
            options = options[: opening.start()] + options[end + 1 :]
            found["where"] = self._where(at, condition)
        if options.strip():
            self._note(at, f"the data set options ({options.strip()}) are left out")
        return found

    def _where(self, at: int, sas: str) -> str:
        condition = Condition(sas)
        if condition.blurred:
            self._note(
                at,
                f"where=({sas}) tells the special missing value {condition.blurred[0]} from other"
                " missing values. Here all are alike. Check the condition",
            )
        with contextlib.suppress(Fault):  # the request's check names it
            if may_differ(parse(condition.text)):
                self._note(
                    at,
                    f"in SAS, a row with a missing value may meet where=({sas}) and be left out"
                    ' here, or the reverse. Say what is meant, as with "or missing(name)"',
                )
        return condition.text

    def _names(self, at: int, value: str) -> Iterator[str]:
        for word in re.sub(r" ?(-+) ?", r"\1", value).replace(",", " ").split():
            if len(word) > MAX_TEXT_LENGTH:
                raise ValueError(f"the name {word[:20]}... is too long for a column. Correct it.")
            numbered = re.fullmatch(r"(\w*?)(\d+)-\1(\d+)", word, re.IGNORECASE)
            if numbered and 0 <= int(numbered[3]) - int(numbered[2]) < MAX_TERMS:
                stem, first, last = numbered.groups()
                for number in range(int(first), int(last) + 1):
                    yield self._expansion(f"{stem}{number:0{len(first)}d}")
                continue
            if re.search(r"[-:*|]|^_(all|numeric)_$", word, re.IGNORECASE):
                self._note(at, f"the shorthand {word} needs the data set. List its variables")
            yield word


def _arguments(text: str, start: int) -> tuple[list[str], int | None]:
    """What commas divide after an opening bracket, and the place of its closing one, if any."""
    arguments, depth = [], 0
    for mark in re.compile(rf"{_QUOTED}|[(),]").finditer(text, start):
        if mark[0] in ",)" and not depth:
            arguments.append(text[start : mark.start()])
            start = mark.end()
            if mark[0] == ")":
                return arguments, mark.start()
        else:
            depth += {"(": 1, ")": -1}.get(mark[0], 0)
    return arguments, None


def _scalar(value: str) -> str:
    plain = re.fullmatch(r"[\w./][\w ./+-]*", value) and value.lower() != "null"
    if plain:
        return value
    # Not JSON's quoting, whose escapes for characters beyond U+FFFF are not YAML's.
    return yaml.safe_dump(value, default_style='"', width=math.inf).rstrip("\n")


def translate(path: Path) -> tuple[str, list[str]]:
    """The request file's text, and what could not be translated."""
    if not path.is_file() or path.stat().st_size > MAX_CONFIG_BYTES:
        raise ConfigError(f"{path} must be a SAS program of at most {MAX_CONFIG_BYTES:,} bytes.")
    try:
        wrapper = _Wrapper(decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from error
    calls, notes = wrapper.calls, wrapper.notes
    if not calls:
        raise ConfigError(
            f"{path} holds no %distributed_regression call. Name the center's wrapper."
        )
    sites = dict.fromkeys(
        s for call in calls for s in call.get("dp_cd_list", "").replace(",", " ").split()
    )
    name = re.sub(r"[^A-Za-z0-9_]+", "_", path.stem)[:64]
    top = {"request_id": name, "request_dir": "exchange", "transfer": "shared"}
    top |= {"dp_cd_list": " ".join(sites), "infolder": wrapper.infolder}
    for call in calls:
        top |= {key: call.pop(key) for key in OF_THE_PROCESS if key in call}
        if call.get("dp_cd_list") == top["dp_cd_list"]:
            del call["dp_cd_list"]
        if call is not calls[-1]:
            call.pop("last_runid_in", None)
    try:
        parse_request({**top, "runs": calls}, Path("the request"))
    except ConfigError as error:
        notes += str(error).splitlines()
    lines = [f"# Translated from {one_line(path.name)}. Check request_dir and transfer."]
    lines += [f"# Not translated: {one_line(note)}" for note in notes]
    lines += [*(f"{key}: {_scalar(value)}" for key, value in top.items()), "runs:"]
    for call in calls:
        lines += [
            f"  {' ' if n else '-'} {key}: {_scalar(value)}"
            for n, (key, value) in enumerate(call.items())
        ]
    return "\n".join(lines), notes
