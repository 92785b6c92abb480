"""How a folder was last attached, so that a command can open it again without a daemon.

It is kept in the state folder, and holds no secret.
"""

import contextlib
import json
import os
from pathlib import Path

import msgspec

from brainfs.daemon import attached
from brainfs.daemon.failure import Failure
from brainfs.daemon.places import Place
from brainfs.daemon.repository import Repository
from brainfs.daemon.run import Launch
from brainfs.engine.data.settings import Settings
from brainfs.stores.errors import Invalid
from brainfs.stores.http import parse_url
from brainfs.stores.token import Token

_FORMAT = 1
_FILE, _LAST_PASS = "attached.json", "last-pass-1.json"


class _Recipe(msgspec.Struct):
    format: int
    folder: str
    # The brain as the user named it, and its id.
    name: str
    brain: str
    settings: Settings
    lasting_options: tuple[str, ...]
    urls: tuple[str, ...]
    bucket: str | None
    region: str | None
    root: str | None
    brain_folder: str | None
    has_token: bool
    # Only one that can be read again, unlike a pipe.
    token_file: str | None
    repository: str | None = None


def keep(state: Path, place: Place, brain: str, plan: Launch) -> None:
    """`attach` works without it, as on a full disk."""
    file = place.token and place.token.file
    lasts = file and file.is_file() and not any(map(file.is_relative_to, ("/dev/fd", "/dev/stdin")))
    recipe = _Recipe(
        _FORMAT,
        plan.mountpoint,
        plan.name,
        brain,
        plan.settings,
        plan.lasting_options,
        place.urls,
        place.bucket,
        place.region,
        str(place.root) if place.root else None,
        str(place.folder) if place.folder else None,
        has_token=place.token is not None,
        token_file=str(file) if lasts else None,
        repository=place.repository.name if place.repository else None,
    )
    with contextlib.suppress(OSError):
        (state / _FILE).unlink(missing_ok=True)  # An earlier one may allow more than this one.
        scratch = state / f"{_FILE}.new"
        scratch.touch(0o600)
        scratch.write_text(json.dumps(msgspec.to_builtins(recipe)))
        scratch.replace(state / _FILE)
    attached.signpost(plan.mountpoint, state)


class LastPass(msgspec.Struct):
    """Why the last pass left things as they were. Only another pass could find that out again."""

    halted: str | None = None
    problems: dict[str, str] = {}

    def keep(self, state: Path) -> None:
        with contextlib.suppress(OSError):
            (state / _LAST_PASS).write_text(json.dumps(msgspec.to_builtins(self)))

    @classmethod
    def recall(cls, state: Path) -> "LastPass":
        with contextlib.suppress(OSError, ValueError, msgspec.ValidationError):
            return msgspec.convert(json.loads((state / _LAST_PASS).read_bytes()), cls)
        return cls()


def recall(folder: str) -> tuple[Place, str, Launch]:
    """The place, the brain and the plan of the folder's last `attach`."""
    state, recipe = attached.state_of(folder), None
    with contextlib.suppress(OSError, ValueError, msgspec.ValidationError):
        if state and state.stat().st_uid == os.getuid():
            found = json.loads((state / _FILE).read_bytes())
            if isinstance(found, dict) and found.get("format") not in (None, _FORMAT):
                raise Failure(f"{state / _FILE} is from a newer brainfs; upgrade brainfs")
            recipe = msgspec.convert(found, _Recipe)
    if recipe is None or recipe.folder != folder:
        raise Failure(f"the state of {folder} is no longer in {state}; attach the folder again")
    root, own = (Path(path) if path else None for path in (recipe.root, recipe.brain_folder))
    repository = Repository.named(recipe.repository) if recipe.repository else None
    place = Place(recipe.urls, _token(recipe), recipe.bucket, recipe.region, root, own, repository)
    plan = Launch(
        folder,
        recipe.name,
        recipe.settings,
        state_dir=state,
        lasting_options=recipe.lasting_options,
        is_attached=True,
        is_visit=True,
    )
    return place, recipe.brain, plan


def _token(recipe: _Recipe) -> Token | None:
    """Without one the server refuses, which counts as its being away.

    `JB_TOKEN` is another server's if `JB_ENDPOINT` names that, or if a file had the token.
    """
    with contextlib.suppress(Invalid):
        if recipe.token_file:
            return Token(file=Path(recipe.token_file))
        endpoint = os.environ.get("JB_ENDPOINT")
        if recipe.has_token and (
            not endpoint or str(parse_url(endpoint)).rstrip("/") == recipe.urls[0]
        ):
            return Token(value=os.environ.get("JB_TOKEN", ""))
    return None
