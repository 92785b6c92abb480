"""Real git hosts on loopback, over HTTP and ssh, and a person who pushes to them by hand."""

import base64
import getpass
import os
import subprocess
import threading
from pathlib import Path

from tests.support.mounts import tree
from tests.support.servers import free_port, is_listening, wait_for
from tests.support.web import HANG_UP, Response, WebServer

# With these, git reads none of this machine's settings.
PLAIN_GIT = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "no_proxy": "127.0.0.1"}
_ENV = {"PATH": os.environ["PATH"], **PLAIN_GIT}


def git(folder, *arguments, check=True, **options):
    person = "-c", "user.name=Pat", "-c", "user.email=pat@example.org"
    command = ["git", "-C", folder, *person, *arguments]
    result = subprocess.run(command, env=_ENV, capture_output=True, **options)
    assert not check or result.returncode == 0, result.stderr
    return result


class Repository:
    """A bare repository, and a clone of it in which a person works with plain git."""

    def __init__(self, folder):
        self.bare, self.clone = Path(folder, "memory.git"), Path(folder, "clone")
        self.bare.mkdir(parents=True)
        git(self.bare, "init", "--bare", "--initial-branch=main")
        git(folder, "clone", self.bare, self.clone)
        self._lock = threading.Lock()

    def _pull(self):
        git(self.clone, "fetch")
        git(self.clone, "reset", "--hard", "origin/main", check=False)  # It may be empty.

    def _push(self, files, mode):
        self._pull()
        for path, data in files.items():
            (self.clone / path).parent.mkdir(parents=True, exist_ok=True)
            with (self.clone / path).open(mode) as file:
                file.write(data)
        git(self.clone, "add", "--all")
        git(self.clone, "commit", "--message", "By hand")
        return git(self.clone, "push", "origin", "HEAD:main", check=False).returncode == 0

    def push(self, files, mode="wb"):
        """One commit, which is made anew if it loses a race."""
        with self._lock:
            wait_for(lambda: self._push(files, mode), 120)

    def put(self, path, data):
        self.push({path: data})

    def append(self, path, data):
        self.push({path: data}, "ab")

    def files(self):
        with self._lock:
            self._pull()
            return {p: data for p, data in tree(self.clone).items() if not p.startswith(".git/")}

    def subjects(self):
        return git(self.bare, "log", "--all", "--format=%s").stdout.decode().splitlines()

    def hook(self, script):
        """Have the host run `script` before it takes a push."""
        file = self.bare / "hooks" / "pre-receive"
        file.write_text(f"#!/bin/sh\n{script}\n")
        file.chmod(0o755)


class HttpHost(WebServer):
    """`git http-backend` for the repositories in `root`. `login` is `user:password`."""

    def __init__(self, root, login=None):
        super().__init__()
        self.root, self.login = root, login
        self.pushes = 0
        # Says for each push whether it takes effect without its sender being told.
        self.loses_reply = lambda: False

    def answer(self, request):
        wanted = self.login and f"Basic {base64.b64encode(self.login.encode()).decode()}"
        if wanted and request.headers.get("authorization") != wanted:
            return Response(401, headers={"www-authenticate": 'Basic realm="git"'})
        env = _ENV | {
            "GIT_PROJECT_ROOT": str(self.root),
            "GIT_HTTP_EXPORT_ALL": "1",
            "REMOTE_USER": "pat",
            "REQUEST_METHOD": request.method,
            "PATH_INFO": request.path,
            "QUERY_STRING": request.target.partition("?")[2],
            "CONTENT_TYPE": request.headers.get("content-type", ""),
            "HTTP_CONTENT_ENCODING": request.headers.get("content-encoding", ""),
            "GIT_PROTOCOL": request.headers.get("git-protocol", ""),
        }
        command = ["git", "http-backend"]
        output = subprocess.run(command, env=env, input=request.body, capture_output=True).stdout
        if request.path.endswith("/git-receive-pack") and b"PACK" in request.body:
            self.pushes += 1
            if self.loses_reply():
                return HANG_UP
        head, _, body = output.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        return Response(int(headers.pop("Status", "200").split()[0]), body, headers)


class SshHost:
    """OpenSSH's server, with keys of its own. It lets the key `good` in, as the present user."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        for name in ("host", "good", "other"):
            command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name]
            subprocess.run(command, check=True)

    def __enter__(self):
        if os.getuid() == 0:  # Its service makes this, where a service manager runs.
            os.makedirs("/run/sshd", exist_ok=True)
        options = {
            "ListenAddress": f"127.0.0.1:{self.port}",
            "HostKey": self.folder / "host",
            "AuthorizedKeysFile": self.folder / "good.pub",
            "AuthenticationMethods": "publickey",
            "StrictModes": "no",
            "PidFile": "none",
            "AcceptEnv": "GIT_PROTOCOL",
        }
        command = ["/usr/sbin/sshd", "-D", "-f", os.devnull, "-E", self.folder / "sshd.log"]
        self._process = subprocess.Popen([*command, *(f"-o{k}={v}" for k, v in options.items())])
        wait_for(lambda: is_listening(self.port))
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def url(self, repository):
        return f"ssh://{getpass.getuser()}@127.0.0.1:{self.port}{repository.bare}"

    def set_up(self, folder, key="good", known="host"):
        """Write a user's ssh settings, and return the variables with which git has them.

        `known` is the key that the user takes for the host's, if any. The host is also `githost`.
        """
        line = known and f"[127.0.0.1]:{self.port} {(self.folder / f'{known}.pub').read_text()}"
        (folder / "known_hosts").write_text(line or "")
        (folder / "ssh_config").write_text(
            f"HostName 127.0.0.1\nPort {self.port}\nIdentityFile {self.folder / key}\n"
            f"IdentitiesOnly yes\nIdentityAgent none\nGlobalKnownHostsFile {os.devnull}\n"
            f"UserKnownHostsFile {folder / 'known_hosts'}\n"
        )
        return PLAIN_GIT | {"GIT_SSH_COMMAND": f"ssh -F {folder / 'ssh_config'}"}
