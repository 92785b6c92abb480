"""Whether a file parses, as the JSON, TOML, YAML or frontmatter that it is."""

import enum
import json
import re
from collections import Counter
from typing import NamedTuple

from brainfs.text import yaml
from brainfs.text.frontmatter import read_frontmatter
from brainfs.text.kinds import is_note, is_yaml

# Frontmatter as Hugo and Zola have it.
_TOML_BLOCK = re.compile(r"\+\+\+\n(.*?\n)\+\+\+$", re.DOTALL | re.MULTILINE)
# The label of a footnote or of a link, where markdown defines it.
_LABEL = re.compile(r"^\[(\^[^]\n]+(?=]:)|[^]\n]+(?=]: \S+$))", re.MULTILINE)


class Grade(enum.IntEnum):
    """From good to bad."""

    SOUND = enum.auto()
    REPEATS_A_KEY = enum.auto()
    INVALID = enum.auto()
    TOO_COMPLEX = enum.auto()


class Verdict(NamedTuple):
    grade: Grade = Grade.SOUND
    cause: str = ""


def harm(path: str, result: bytes, *sides: bytes) -> str:
    """What is wrong with the result of a merge, if it is worse than all its sides. Else ""."""
    grade, cause = _verdict(path, result)
    if grade in (Grade.SOUND, Grade.TOO_COMPLEX):
        return cause
    return cause if all(_verdict(path, side).grade < grade for side in sides) else ""


def _verdict(path: str, data: bytes) -> Verdict:
    """Settings have all kinds of names, so any other file is tried as JSON."""
    text, repeated = data.decode("utf-8-sig", "backslashreplace"), None
    try:
        if (block := _TOML_BLOCK.match(text)) or path.lower().endswith(".toml"):
            import tomllib

            kind = "TOML"
            tomllib.loads(block[1] if block else text)
        elif is_yaml(path):
            kind = "YAML"
            repeated = yaml.parse(text).repeated_key()
        elif (front := read_frontmatter(text)).fields or is_note(path):
            kind = "frontmatter"
            repeated = yaml.parse(front.text).repeated_key() if front.fields else None
        else:
            kind = "JSON"
            repeated = _repeated_in_json(text)
    except (RecursionError, yaml.TooComplex):
        return Verdict(
            Grade.TOO_COMPLEX, f"the {kind} is nested too deeply, or its aliases multiply"
        )
    except ValueError as error:
        return Verdict(Grade.INVALID, f"the {kind} would not parse: {error}")
    if repeated is None and path.lower().endswith(".md"):
        kind, repeated = "note", _repeated(_LABEL.findall(text))
    if repeated is None:
        return Verdict()
    return Verdict(Grade.REPEATS_A_KEY, f"the {kind} would have the key {repeated!r} twice")


def _repeated_in_json(text: str) -> str | None:
    repeated: list[str | None] = []
    json.loads(
        text,
        object_pairs_hook=lambda pairs: repeated.append(_repeated([key for key, _ in pairs])),
        parse_int=str,
    )
    return next((key for key in repeated if key is not None), None)


def _repeated(keys: list[str]) -> str | None:
    return Counter(keys).most_common(1)[0][0] if len({*keys}) < len(keys) else None
