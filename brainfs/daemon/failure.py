"""Failures as one line that says what to do."""

from brainfs.stores import errors


class Failure(Exception):
    """Ends a command with its message and exit code 1."""


def explain(error: Exception, brain_advice: str = "add --create to make it") -> str:
    text = str(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror or text}"
    if ";" in text:  # It carries its own advice.
        return text
    if isinstance(error, errors.BrainMissing):
        return f"{text}; {brain_advice}, or see 'brainfs list'"
    if isinstance(error, errors.Unauthorized | errors.Forbidden):
        return f"access was refused ({text}); check the token in --token-file or JB_TOKEN"
    if isinstance(error, errors.Unavailable):
        return f"{text}; check that the server is running and that its URL is right"
    if isinstance(error, errors.Garbled | errors.NotFound):
        return f"{text}; check that the URL is that of the server"
    return text
