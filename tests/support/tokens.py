"""`brainfs serve` with named tokens."""

import base64

from brainfs.server.tokens import add_token
from tests.support import backends
from tests.support.own_server import TunedServer
from tests.support.servers import Brain


class TokenServer(TunedServer):
    """Its own `token` has no name and no limits."""

    def __init__(self, root, *options):
        self.tokens = root / "tokens.json"
        super().__init__(root, "--tokens", self.tokens, *options, token="the-owners")
        self.tokens.write_text("")
        self.secrets = {}

    def seen_by(self, name, brain, brains=None, write=None, review=(), **more):
        """The brain through the token of this name, which is made at its first use."""
        if name not in self.secrets:
            self.secrets[name] = add_token(self.tokens, name, brains, write, review, **more)
        return Brain(self.url, brain.name, self.secrets[name])

    def backend(self, brain):
        """For mounting `brain` with the token that it was opened with."""
        arguments = ["--url", self.url]
        return backends.Backend(brain, brain.name, arguments, None, {"JB_TOKEN": brain.token})


def write_op(path, content=b"x", kind="write"):
    return {"type": kind, "path": path, "content_base64": base64.b64encode(content).decode()}
