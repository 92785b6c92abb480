"""Finding credentials. Each is made up as the test runs, so that no scanner trips on this file."""

import base64
import random
import string
import subprocess
import sys

import pytest

from brainfs.server.tokens import add_token
from brainfs.text.credentials import added_credentials


def made_up(length, alphabet=string.ascii_letters + string.digits, seed=0):
    return "".join(random.Random(seed).choices(alphabet, k=length))


def private_key(length):
    lines = base64.encodebytes(random.Random(0).randbytes(length)).decode()
    return "-----BEGIN RSA {0}-----\n{1}-----END RSA {0}-----".format("PRIVATE KEY", lines)


GITHUB = "ghp_" + made_up(36)
KINDS = {
    "anthropic-api-key": f"sk-ant-api03-{made_up(93)}AA",
    "gcp-api-key": "AIza" + made_up(35),
    "generic-credential-uri": f"postgres://ann:{made_up(14)}@db.acme.io/shop",
    "github-pat": GITHUB,
    "labelled-secret": f"password: {made_up(9)}7",
    "private-key": private_key(1200),
    "stripe-access-token": "sk_live_" + made_up(24),
}


def found_in(text, encoding="utf-8"):
    return added_credentials(b"", text.encode(encoding))


@pytest.mark.parametrize("kind", KINDS)
def test_a_credential_is_found_wherever_it_stands_in_prose(kind):
    for prose in "{}", "Use {}.", "Use {}, not ours", "(see {})", "**{}**", "`{}`", "“{}”", "|{}|":
        assert found_in(prose.format(KINDS[kind])) == [kind], prose


def test_each_kind_is_named_once_and_in_order():
    assert found_in("\n\n".join([*reversed(KINDS.values()), GITHUB])) == sorted(KINDS)


def test_only_what_is_added_counts():
    old = f"token {GITHUB}\n".encode()
    assert added_credentials(old, b"# Moved\n" + old + old) == []
    assert added_credentials(old, b"") == []
    assert added_credentials(old, old + f"ghp_{made_up(36, seed=1)}".encode()) == ["github-pat"]


def test_hashes_and_talk_of_credentials_are_no_credentials():
    note = f"""Commit {made_up(40, "0123456789abcdef")} reads the password from $DB_PASSWORD.
    A GitHub token starts with ghp_. Connect to postgres://ann@db.acme.io/shop."""
    assert found_in(note) == []


@pytest.mark.parametrize(
    "form",
    ["DB_PASSWORD={}", '{{"api_key": "{}"}}', "**Password:** {}", "The wifi password is `{}`."],
)
def test_a_secret_of_no_known_format_is_found_by_its_label(form):
    assert found_in(form.format(made_up(9) + "#7")) == ["labelled-secret"]


@pytest.mark.parametrize(
    "value",
    ["forgotten", "$PASSWORD_2", "<password-2>", "~/keys/db2.txt", "https://vault/2", "sha256(it)"],
)
def test_a_label_without_a_secret_is_no_credential(value):
    assert found_in(f"The password is {value}.\npassword: {value}") == []


def test_an_aws_key_is_found_by_its_id_and_by_its_secret():
    pair = f"id = AKIA{made_up(16, string.ascii_uppercase)}\naws_secret_access_key = {made_up(40)}"
    assert found_in(pair) == ["aws-access-token", "labelled-secret"]
    assert found_in(pair.split("\n")[0]) == ["aws-access-token"]


def test_a_token_of_brainfs_is_found(tmp_path):
    token = add_token(tmp_path / "tokens.json", "scout", None, None)
    assert found_in(f"Use {token}.") == found_in(f"JB_TOKEN={token}") == ["brainfs-token"]


@pytest.mark.parametrize(
    "comment",
    ["gitleaks:allow", "betterleaks:allow", "kingfisher:ignore", "pragma: allowlist secret"],
)
def test_no_comment_hides_a_credential(comment):
    assert found_in(f"# {comment}\n{GITHUB} # {comment}\n") == ["github-pat"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_a_credential_is_found_in_any_encoding(encoding):
    assert found_in(f"Schlüssel: {GITHUB}\r\n", encoding) == ["github-pat"]


def test_a_credential_is_found_in_binary_data_and_in_base64():
    assert added_credentials(b"", b"\xff\xfename\0" + GITHUB.encode() + b"\0x") == ["github-pat"]
    assert added_credentials(b"", base64.b64encode(f"token {GITHUB}".encode())) == ["github-pat"]


@pytest.mark.parametrize("kind", ["github-pat", "private-key"])
def test_a_credential_is_found_and_known_again_at_any_place_of_a_long_line(kind):
    old = KINDS[kind].encode()
    for boundary in range(16 * 1024, 160 * 1024, 16 * 1024):
        for place in boundary - 1000, boundary - 20, boundary - 1, boundary:
            new = b" " * place + old + b" and so on" * 10_000
            assert added_credentials(b"", new) == [kind]
            assert added_credentials(old, new) == []


def test_the_scanner_is_loaded_only_when_needed():
    script = """if True:
        import sys
        from brainfs.text.credentials import added_credentials
        print(added_credentials(b"deleted", b""), "kingfisher_sdk" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[] False\n"
