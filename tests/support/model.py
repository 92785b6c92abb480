"""The real embedding model, which is downloaded once and then kept in the checkout."""

import subprocess
import sys

from tests.support.mounts import clean_env
from tests.support.servers import ROOT, OwnServer

_PREPARE = "from brainfs.search.meaning.models import prepare; print(prepare('default', len))"
_DATA = {"XDG_DATA_HOME": str(ROOT / ".tools" / "data")}
# With these, brainfs finds the default model, and can download nothing.
OFFLINE_WITH_MODEL = _DATA | {"HF_HUB_OFFLINE": "1"}


def default_model():
    """Its folder. The download takes the HF_HUB_* variables that are set."""
    command = [sys.executable, "-c", _PREPARE]
    return subprocess.check_output(command, env=clean_env(**_DATA), text=True).strip()


class ServerWithModel(OwnServer):
    """`brainfs serve` with the default model, or with the one in the folder `model`."""

    model = "default"

    def command(self):
        self.env |= OFFLINE_WITH_MODEL
        return [*super().command(), "--model", self.model]
