"""Whether a file parses, as the JSON, TOML, YAML or frontmatter that it is."""

import enum
import json
import re
from collections import Counter
from typing import NamedTuple

from brainfs.text import yaml
from brainfs.text.frontmatter import read_frontmatter

_YAML = re.compile(r"\.(ya?ml|base|cff)\Z", re.IGNORECASE)


class Grade(enum.IntEnum):
    """From good to bad."""

    SOUND = enum.auto()
    REPEATS_A_KEY = enum.auto()
    INVALID = enum.auto()
    TOO_COMPLEX = enum.auto()


class Verdict(NamedTuple):
    grade: Grade = Grade.SOUND
    cause: str = ""


def is_yaml(path: str) -> bool:
    return _YAML.search(path) is not None


def harm(path: str, result: bytes, *sides: bytes, is_note: bool) -> str:
    """What is wrong with the result of a merge, if it is worse than all its sides. Else ""."""
    grade, cause = _verdict(path, result, is_note)
    if grade in (Grade.SOUND, Grade.TOO_COMPLEX):
        return cause
    return cause if all(_verdict(path, side, is_note).grade < grade for side in sides) else ""


def _verdict(path: str, data: bytes, is_note: bool) -> Verdict:
    """Settings have all kinds of names, so any other file is tried as JSON."""
    text, repeated = data.decode("utf-8-sig", "backslashreplace"), None
    try:
        if path.lower().endswith(".toml"):
            import tomllib

            kind = "TOML"
            tomllib.loads(text)
        elif is_yaml(path):
            kind = "YAML"
            repeated = yaml.parse(text).repeated_key()
        elif (front := read_frontmatter(text)).fields or is_note:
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
    if repeated is None:
        return Verdict()
    return Verdict(Grade.REPEATS_A_KEY, f"the {kind} would have the key {repeated!r} twice")


def _repeated_in_json(text: str) -> str | None:
    repeated: list[str] = []

    def check(pairs: list[tuple[str, object]]) -> None:
        if len(dict(pairs)) < len(pairs):
            repeated.append(Counter(key for key, _ in pairs).most_common(1)[0][0])

    json.loads(text, object_pairs_hook=check, parse_int=str)
    return repeated[0] if repeated else None
