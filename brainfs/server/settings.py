"""What users can choose about a server."""

import ssl
from dataclasses import dataclass
from pathlib import Path

from brainfs.search.stored import ServedMeaning
from brainfs.server.access import AccessLog
from brainfs.server.limits import Limits
from brainfs.server.recording import Retention
from brainfs.server.tokens import TokensFile
from brainfs.stores.errors import Invalid
from brainfs.stores.token import Token


@dataclass(frozen=True)
class Certificate:
    """The files for TLS, which can be read again while the server runs."""

    chain: Path
    key: Path | None

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.set_alpn_protocols(["http/1.1"])
        try:
            # The empty password keeps OpenSSL from asking for one on the terminal.
            context.load_cert_chain(self.chain, self.key, password="")
        except ssl.SSLError:
            raise Invalid(
                "--cert and --key must be PEM files that belong together, with no passphrase"
            ) from None
        except OSError as error:
            raise Invalid(f"cannot read --cert or --key: {error.strerror}") from None
        return context


@dataclass(frozen=True)
class ServerSettings:
    """The options of `brainfs serve`, beside its address and its main token."""

    read_token: Token | None
    named_tokens: TokensFile | None
    certificate: Certificate | None
    access: AccessLog
    extensions: bool
    limits: Limits
    # None if no history is kept.
    retention: Retention | None
    meaning: ServedMeaning
    # Only its own user and root may connect.
    is_private: bool
