"""Real Garage on loopback, when a `garage` binary is on PATH."""

import re
import secrets
import shutil
import subprocess
from pathlib import Path

from tests.support.servers import free_port, wait_for

BUCKET = "brains"


def have_garage():
    return shutil.which("garage") is not None


class _Node:
    def __init__(self, folder, secret, replicas):
        folder.mkdir(parents=True)
        self.folder = folder
        self.url = f"http://127.0.0.1:{free_port()}"
        self.s3_url = f"http://127.0.0.1:{free_port()}"
        self.process = None
        rpc = f"127.0.0.1:{free_port()}"
        self.config = folder / "garage.toml"
        self.config.write_text(
            f'metadata_dir = "{folder}/meta"\ndata_dir = "{folder}/data"\n'
            f'replication_factor = {replicas}\nrpc_bind_addr = "{rpc}"\n'
            f'rpc_public_addr = "{rpc}"\nrpc_secret = "{secret}"\n'
            f'[s3_api]\ns3_region = "garage"\napi_bind_addr = "{self.s3_url[7:]}"\n'
            f'[k2v_api]\napi_bind_addr = "{self.url[7:]}"\n'
        )

    def run(self, *arguments, check=True):
        command = ["garage", "-c", self.config, *arguments]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert not check or result.returncode == 0, result.stderr
        return result

    def start(self):
        with (self.folder / "log").open("ab") as log:
            command = ["garage", "-c", self.config, "server"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(lambda: self.run("status", check=False).returncode == 0, 60, 0.2)

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None


class Garage:
    """A cluster with one bucket, a key that may write and one that may only read."""

    def __init__(self, root, size=1):
        secret = secrets.token_hex(32)
        self.nodes = [_Node(Path(root) / f"node{i}", secret, size) for i in range(size)]
        self.url = self.nodes[0].url
        self.s3_url = self.nodes[0].s3_url

    def __enter__(self):
        try:
            self._set_up()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _set_up(self):
        first = self.nodes[0]
        for index, node in enumerate(self.nodes):
            node.start()
            address = node.run("node", "id", "-q").stdout.strip()
            if node is not first:
                first.run("node", "connect", address)
            first.run("layout", "assign", "-z", f"zone{index}", "-c", "1G", address.split("@")[0])
        first.run("layout", "apply", "--version", "1")
        wait_for(
            lambda: first.run("bucket", "create", BUCKET, check=False).returncode == 0, 60, 0.5
        )
        self.env = self._key("writer", "--read", "--write")
        self.reader_env = self._key("reader", "--read")

    def _key(self, name, *rights):
        said = self.nodes[0].run("key", "create", name).stdout
        self.nodes[0].run("bucket", "allow", *rights, BUCKET, "--key", name)
        return {
            "AWS_ACCESS_KEY_ID": re.search(r"Key ID:\s+(\S+)", said)[1],
            "AWS_SECRET_ACCESS_KEY": re.search(r"Secret key:\s+(\S+)", said)[1],
        }

    def __exit__(self, *_):
        for node in self.nodes:
            node.stop()
