"""The man pages and the completions have each real command and option, and no others."""

import re

import click
import pytest
from click.shell_completion import BashComplete

from brainfs.cli import cli, options
from brainfs.daemon import remembered
from tests.support.mounts import sh
from tests.support.servers import ROOT


def below(group, words=()):
    for name in group.commands:
        if isinstance(command := group.commands[name], click.Group):
            yield from below(command, (*words, name))
        elif not command.hidden:
            yield " ".join((*words, name)), command


COMMANDS = dict(below(cli))


def flags_of(command):
    return {flag for option in command.params for flag in option.opts if flag[0] == "-"}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text.replace("\\-", "-")))


def parts(text, macro):
    """By their headings."""
    return dict(re.findall(rf"^\.{macro} (.*)\n((?:(?!\.{macro} ).*\n)*)", text, re.M))


def terms(section):
    """The lines that the paragraphs of a list explain, without their macros."""
    return " ".join(re.findall(r"^\.TP\n\.\w+ (.*)", section, re.M))


@pytest.fixture(scope="module")
def page():
    return parts((ROOT / "packaging/brainfs.1").read_text(), "SH")


@pytest.mark.parametrize("name", ["brainfs.1", "brainfs-serve.1"])
def test_groff_finds_no_fault(name):
    assert sh(f"groff -man -ww -z packaging/{name}", ROOT).stderr == ""


def test_each_command_is_in_the_man_page_with_its_own_options(page):
    sections, shared = parts(page["COMMANDS"], "SS"), flags_in(terms(page["SHARED OPTIONS"]))
    assert list(sections) == list(COMMANDS)
    del sections["serve"]
    for name, section in sections.items():
        usage, _, description = section.partition(".PP\n")
        real = flags_of(COMMANDS[name])
        assert flags_in(usage) == real, name
        assert real - shared <= flags_in(description) <= real, name
    assert shared <= set().union(*(flags_of(COMMANDS[name]) for name in sections))
    assert flags_in(page["SYNOPSIS"]) == flags_of(cli) | {"--help"}


def test_serve_has_a_page_of_its_own():
    page = parts((ROOT / "packaging/brainfs-serve.1").read_text(), "SH")
    assert flags_in(terms(page["OPTIONS"])) == flags_of(COMMANDS["serve"])


def test_the_man_page_has_the_mount_options_and_the_keys_of_the_file(page):
    listed = set(re.findall(r"\w+=?", terms(page["MOUNT OPTIONS"])))
    options.parse(f"{name}1" if name.endswith("=") else name for name in listed)
    real = {*options._KERNEL, *options._SETTINGS, *options._LASTING, *options._NOT_REMEMBERED}
    assert {name.rstrip("=") for name in listed} == real | {"nonempty"}
    assert set(re.findall(r"\w+", terms(page["REMEMBERED MOUNTS"]))) == set(remembered._KEYS)


def test_the_reference_has_each_command():
    table = (ROOT / "docs/reference/commands.md").read_text().partition("\n## ")[0]
    cells = " ".join(re.findall(r"^\| (`.*?) \| ", table, re.M))
    assert set(re.findall(r"`((?:token )?[a-z]+)[ `]", cells)) == set(COMMANDS)


def completed(words, start):
    """Each shell's script passes the line on to this, as `test_completions` shows."""
    items = BashComplete(cli, {}, "brainfs", "").get_completions(words, start)
    return {item.value for item in items}


def test_each_command_and_option_is_completed():
    assert completed([], "") == {name.split()[0] for name in COMMANDS}
    assert completed(["token"], "") == set(cli.commands["token"].commands)
    for name, command in COMMANDS.items():
        # click keeps a command's help option from its first use, which may be without the group.
        assert completed(name.split(), "-") - {"-h"} == flags_of(command) | {"--help"}, name
