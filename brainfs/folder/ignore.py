"""The paths that stay on their own side, and why each does."""

import contextlib
import enum
from collections.abc import Iterable

from brainfs.engine.brain import Brain
from brainfs.folder.disk import FolderDisk, folded
from brainfs.folder.ignore_file import IGNORE_FILE, IgnoreFile
from brainfs.folder.patterns import Patterns
from brainfs.folder.troubles import Halted
from brainfs.stores.paths import OWN_FOLDER, ancestors, is_reserved, is_server_index, join, split
from brainfs.text.editors import is_scratch, original_of

SQLITE_MAGIC = b"SQLite format 3\0"
# A SQLite file is made of pages, which are never smaller than this.
SQLITE_PAGE = 512
# How a write-ahead log, its index and a rollback journal begin.
_LOG_MAGICS = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83", b"\x18\xe2\x2d\0", b"\xd9\xd5\x05\xf9")

_SECRETS = Patterns(
    b""".env .env.* *.env .envrc !.env.example !.env.sample !.env.template !.env.*.example
    .envrc.* id_rsa* id_dsa* id_ecdsa* id_ed25519* !*.pub *.pem *.key *.p12 *.pfx *.ppk
    .netrc .git-credentials .pgpass .npmrc .pypirc .brain-token **/.aws/credentials
    **/.ssh/** **/.gnupg/** !*.md""".split(),
    folds=True,
)
_CLUTTER = Patterns(
    b""".DS_Store ._* .Spotlight-V100/ .fseventsd/ .Trashes/ .TemporaryItems/ Thumbs.db desktop.ini
    .Trash-[0-9]*/ /lost+found/ .fuse_hidden[0-9]* .nfs[0-9a-f][0-9a-f][0-9a-f][0-9a-f]*""".split(),
    folds=True,
)


class Reason(enum.Enum):
    """Why a path is passed over."""

    OWN = "brainfs keeps its own files there"
    PATTERN = f"{IGNORE_FILE} names it"
    GIT = "a repository stays on its machine"
    CLUTTER = "the operating system keeps it for itself"
    SCRATCH = "it is a scratch file of an editor or a database"
    SECRET = f"it may hold a secret; the line !NAME in {IGNORE_FILE} syncs it"
    SENT_SECRET = (
        "it may hold a secret, and the brain has a copy, which is left as it is; "
        f"the line !NAME in {IGNORE_FILE} syncs it"
    )
    LONE_BACKUP = f"it is named like an editor's backup; the line !NAME in {IGNORE_FILE} syncs it"
    RESERVED = "brain servers keep that name for themselves"
    SPECIAL = "it is a socket, a pipe or a device"
    LINK = "it is a link out of the folder, and what it leads to is not synced"

    @property
    def may_surprise(self) -> bool:
        """Whether the user is told of it unasked."""
        return self not in (Reason.OWN, Reason.PATTERN, Reason.GIT, Reason.CLUTTER, Reason.SCRATCH)


_ALWAYS = {OWN_FOLDER: Reason.OWN, ".git": Reason.GIT}


class _Rules:
    """What some lines say of a path, together with the defaults."""

    def __init__(self, lines: Iterable[str], *, folds: bool) -> None:
        encoded = [line.encode() for line in lines]
        self._all = Patterns(encoded, folds=folds)
        # `!notes/**` is not meant for a key that lies there.
        naming = (line for line in encoded if line.rstrip(b"/").split(b"/")[-1].strip(b"!*"))
        self._naming = Patterns(naming, folds=folds)

    def why(self, path: str, default: Reason | None, *, is_folder: bool) -> Reason | None:
        if self._all.say(path, is_folder=is_folder):
            return Reason.PATTERN
        return None if default and self._naming.say(path, is_folder=is_folder) is False else default


class Ignored:
    """An ignored path is never sent, fetched or deleted. As in git, nor is anything below it."""

    def __init__(self, disk: FolderDisk, brain: Brain) -> None:
        self.file = IgnoreFile(disk, brain.ledger)
        self._disk = disk
        self._brain = brain
        self._compiled: object = None
        self.has_unread_files = False
        self.compile()

    def reload(self) -> bool:
        """Whether the rules have changed."""
        self.file.reload()
        self.has_unread_files = False
        return self.compile()

    @property
    def trouble(self) -> Halted | None:
        """Why the patterns are not known. Nothing may be sent then."""
        troubles = self.file.troubles.items()
        return next((why for folder, why in troubles if not self.why(folder, is_folder=True)), None)

    def look_in(self, folder: str) -> bool:
        """Whether the folder counts. If either side has patterns in it, `reload` reads them."""
        if self.why(folder, is_folder=True):
            return False
        path, known = join(folder, IGNORE_FILE), self.file.sources_of
        with contextlib.suppress(OSError, UnicodeError):
            path.encode()  # Nothing is sent from a folder whose name is not UTF-8.
            if folder not in known and (self._brain.kind(path) or self._disk.root.lstat(path)):
                known[folder], self.has_unread_files = [path], True
        return True

    def compile(self) -> bool:
        file, folds = self.file, self._disk.abilities.folds_names
        if self._compiled == (wanted := (file.lines, file.loosenings, folds)):
            return False
        self._compiled, self._rules = wanted, _Rules(file.lines, folds=folds)
        self._loosenings = [
            (
                _Rules(change.before, folds=folds),
                self._rules if change.after is None else _Rules(change.after, folds=folds),
            )
            for change in file.loosenings
        ]
        self._folders: dict[str, Reason | None] = {"": None}
        return True

    def why(self, path: str, *, is_folder: bool) -> Reason | None:
        if is_folder and path in self._folders:
            return self._folders[path]
        above, name = split(path)
        reason = (
            self.why(above, is_folder=True)
            or (_ALWAYS.get(folded(name)) if name.startswith(".") else None)
            or self._rules.why(path, self._default(path, is_folder=is_folder), is_folder=is_folder)
            or (Reason.RESERVED if is_reserved(name) or is_server_index(path) else None)
            or (Reason.SCRATCH if not is_folder and self._is_local(path) else None)
        )
        if is_folder:
            self._folders[path] = reason
        return reason

    def waits(self, path: str, *, is_folder: bool) -> bool:
        """Whether a change from elsewhere has ended its being ignored."""
        if not self._loosenings:
            return False
        steps = [(path, is_folder), *((above, True) for above in ancestors(path))]

        def ignores(rules: _Rules) -> bool:
            return any(rules.why(p, self._default(p, is_folder=f), is_folder=f) for p, f in steps)

        return any(ignores(before) and not ignores(after) for before, after in self._loosenings)

    def _default(self, path: str, *, is_folder: bool) -> Reason | None:
        """The reasons that a `!` can overrule. None of them is about a note that is not hidden."""
        if path.endswith(".md") and "/." not in f"/{path}":
            return None
        if _CLUTTER.say(path, is_folder=is_folder):
            return Reason.CLUTTER
        if is_folder:
            return None
        if is_scratch(path):
            above, name = split(path)
            original = original_of(name)
            is_lone = original and not self._disk.root.lstat(join(above, original))
            return Reason.LONE_BACKUP if is_lone else Reason.SCRATCH
        if _SECRETS.say(path, is_folder=False):
            return Reason.SENT_SECRET if self._brain.kind(path) else Reason.SECRET
        return None

    def _is_local(self, path: str) -> bool:
        return self._brain.settings.has_local_name(path) or self._is_database_log(path)

    def _is_database_log(self, path: str) -> bool:
        """The name alone does not tell, since people keep journals too."""
        database, _, ending = path.rpartition("-")
        if not (database and ending in ("wal", "shm", "journal")):
            return False
        start = self._disk.head(path, 4)
        if database.endswith((".db", ".sqlite", ".sqlite3")) or start in _LOG_MAGICS:
            return True
        if not self._disk.root.file(database):  # It may be about to arrive.
            size = self._brain.size(database)
            return size > 0 and size % SQLITE_PAGE == 0 and not any(start)
        head = self._disk.head(database, len(SQLITE_MAGIC))
        return head == SQLITE_MAGIC or not (head or any(start))
