"""What a file's name says of its text. Each function takes a path."""

import re

_LOG = r"(\.(log|jsonl|ndjson)|(^|/)log)"
_PROSE = r"\.(md|markdown|mdown|mkd|txt|text)"


def is_log(path: str) -> bool:
    """Whether the name is that of a log or of JSON Lines."""
    return re.search(rf"(?i){_LOG}\Z", path) is not None


def is_note(path: str) -> bool:
    """Whether the name is that of markdown, plain text or a log, which may have been rotated."""
    return re.search(rf"(?i)({_PROSE}|{_LOG})(\.\d+)?\Z", path) is not None


def is_yaml(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml", ".base", ".cff"))
