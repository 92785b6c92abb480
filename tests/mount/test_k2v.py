"""Mounts of Garage, beyond what every store does."""

import threading

import pytest

from tests.support import backends
from tests.support.garage import BUCKET, Garage, have_garage
from tests.support.mounts import brainfs, clean_env, tree
from tests.support.proxy import Proxy
from tests.support.servers import OwnServer, free_port, wait_for
from tests.support.web import Response


def test_a_read_only_key_falls_back_on_expiry(cluster, mount_of):
    backend = backends.on_k2v(cluster)
    backend.brain.put("f", b"1")
    backend.env = cluster.reader_env
    mount = mount_of(backend)
    mount.expected_warnings.append("refused")
    assert (mount / "f").read_bytes() == b"1"
    backend.brain.put("f", b"2")
    assert mount.sh("sleep 1; cat f").stdout == "2"
    assert "Permission denied" in mount.sh("echo x > g; sync g", check=False).stderr
    assert (mount.status()["connected"], mount.status()["events"]) == (True, False)


def test_polling_invalidates_and_df_and_list_read_the_index(cluster, mount_of):
    backend = backends.on_k2v(cluster)
    mount = mount_of(backend, "-o", "cache_ttl=3600")
    wait_for(lambda: mount.status()["events"])
    assert tree(mount.path) == {}
    backend.brain.put("d/f", bytes(100_000))
    wait_for(lambda: tree(mount.path) == {"d/f": bytes(100_000)})
    wait_for(lambda: mount.sh("df --output=iused,used -k .").stdout.split()[2:] == ["1", "100"])
    arguments = f"k2v://{BUCKET}", *backend.arguments
    wait_for(lambda: backend.brain.name in brainfs("list", *arguments, env=mount.env).stdout)
    backend.brain.delete("d/f")
    gc = "gc", backend.source, *backend.arguments, "--grace", 0
    assert "would remove 1 chunk" in brainfs(*gc, "--dry-run", env=mount.env).stdout
    assert "removed 1 chunk (100000 bytes)" in brainfs(*gc, env=mount.env).stdout


def test_each_mistake_is_named(cluster, tmp_path):
    def complaint(source=f"k2v://{BUCKET}/b", url=cluster.url, *more, **env):
        env = clean_env(**cluster.env | env, XDG_STATE_HOME=tmp_path)
        result = brainfs("mount", source, tmp_path / "mnt", "--url", url, *more, env=env)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
        assert cluster.env["AWS_SECRET_ACCESS_KEY"] not in result.stderr
        return result.stderr

    assert "No such key" in complaint(AWS_ACCESS_KEY_ID="GK" + "0" * 24)
    assert "Invalid signature" in complaint(AWS_SECRET_ACCESS_KEY="wrong")
    assert "set AWS_ACCESS_KEY_ID" in complaint(AWS_ACCESS_KEY_ID="")
    assert "give --region garage" in complaint(AWS_REGION="us-east-1")
    assert "no bucket 'other'" in complaint("k2v://other/b")
    assert "--create" in complaint(f"k2v://{BUCKET}/missing")
    assert "[k2v_api]" in complaint(url=f"http://127.0.0.1:{free_port()}")
    with Proxy(cluster.url) as s3:
        s3.inject(
            lambda _: True,
            lambda _: Response(400, b"<Error/>", {"content-type": "application/xml"}),
        )
        assert "not Garage's K2V API" in complaint(url=getattr(cluster, "s3_url", s3.url))


def test_a_brain_is_copied_in_from_another_mount_and_served(cluster, server, mount_of, tmp_path):
    source, target = backends.on_server(server), backends.on_k2v(cluster)
    files = {f"d{i % 7}/é {i}.md": b"%d\n" % i * i for i in range(200)} | {
        "r/.git/HEAD": b"h",
        "r/f": b"",
    }
    for path, data in files.items():
        source.brain.put(path, data)
    theirs = mount_of(source).path
    mount_of(target).sh('cp -a "$FROM/." .; sync .', FROM=theirs)
    mount = mount_of(target)
    mount.sh('diff -r "$FROM" .', FROM=theirs)
    with OwnServer(tmp_path / "serve", cluster=cluster) as front:
        agent = front.brain(target.brain.name)
        assert agent.files() | agent.files("r/.git") == files
        agent.put("by agent", b"1")
        agent.append("by agent", b"2")
        wait_for(
            lambda: (mount / "by agent").exists() and (mount / "by agent").read_bytes() == b"12"
        )


@pytest.mark.skipif(not have_garage(), reason="a cluster needs the real garage on PATH")
def test_three_nodes_with_one_killed_lose_no_synced_write(tmp_path, mount_of):
    with Garage(tmp_path / "cluster", size=3) as cluster:
        urls = [node.url for node in cluster.nodes]
        backend = backends.on_k2v(cluster, urls)
        one = mount_of(backend)
        backend.arguments = [word for url in (*urls[::2], urls[1]) for word in ("--url", url)]
        two = mount_of(backend)
        killer = threading.Thread(
            target=lambda: (
                wait_for(lambda: backend.brain.get("a/20"), 60) and cluster.nodes[0].stop()
            )
        )
        killer.start()
        one.sh(
            """
            work() {
                mkdir $1
                for i in $(seq 100); do echo $i > $1/$i; echo $1$i >> log; sync $1/$i log; done
            }
            work a & (cd "$B"; work b); wait $!
            """,
            B=two.path,
        )
        killer.join()
        assert cluster.nodes[0].process is None
        files = backend.brain.files()
        wait_for(lambda: tree(one.path) == tree(two.path) == files)
        assert sorted(files.pop("log").split()) == sorted(
            b"%c%d" % (s, i) for s in b"ab" for i in range(1, 101)
        )
        assert files == {f"{side}/{i}": b"%d\n" % i for side in "ab" for i in range(1, 101)}


def test_a_log_that_another_mount_rotates_keeps_each_line_once(cluster, mount_of):
    backend = backends.on_k2v(cluster)
    one, two = mount_of(backend), mount_of(backend)
    one.sh(
        """
        (for i in $(seq 150); do echo $i >> log; sync . ; done) &
        cd "$B"
        for i in $(seq 8); do sleep .25; [ ! -e log ] || mv log log.$i; sync .; done
        wait $!
        """,
        B=two.path,
    )
    lines = b"".join(backend.brain.files().values()).split()
    assert sorted(map(int, lines)) == list(range(1, 151))
