"""Splits the command into words, and checks that it can run before the node is started."""

import os
import re
import shlex
import shutil
from contextlib import suppress

from gossipd.common.logs import log
from gossipd.errors import ConfigError
from gossipd.settings.sources import Given

QUOTED = re.compile(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", re.S)
OPERATOR = re.compile(r"[|&;<>`]+|\$\(")
VARIABLE = re.compile(r"\$\{?\w+\}?")
ASSIGNMENT = re.compile(r"\w+=.*", re.S)
USE_A_SHELL = "the command runs without a shell, so write it as sh -c '…'"
SCRIPT_HEAD_BYTES = 256


def checked_words(command: Given) -> list[str]:
    """The command is one text, or, from a TOML file, a list of words."""
    try:
        words = _split(command.value) if isinstance(command.value, str) else list(command.value)
        if not (words and words[0]):
            raise ConfigError("the command is empty; give one, or leave the setting out")
        if "\0" in "".join(words):
            raise ConfigError("a command cannot hold a NUL; take it out")
        words[0] = os.path.expanduser(words[0])
        _check_script(_find(words[0]))
    except ConfigError as error:
        raise ConfigError(f"{command.source}: {error}") from None
    return words


def _split(text: str) -> list[str]:
    text = QUOTED.sub(lambda found: "" if found[0] == "\\\n" else found[0], text)
    try:
        words = shlex.split(text)
    except ValueError:
        raise ConfigError("the command has an open quote, or ends in \\; complete it") from None
    unquoted = QUOTED.sub(" ", text)
    if operator := OPERATOR.search(unquoted):
        raise ConfigError(f"only a shell understands {operator[0]!r}; {USE_A_SHELL}")
    if variable := VARIABLE.search(unquoted):
        log("warning", f"{variable[0]} is not replaced by its value; {USE_A_SHELL}")
    return words


def _find(program: str) -> str:
    if path := shutil.which(program):
        return path
    if ASSIGNMENT.fullmatch(program):  # its value may be a secret
        raise ConfigError("only a shell understands NAME=VALUE before a command; put `env` first")
    if os.sep not in program:
        cure = f"write ./{program}" if os.path.isfile(program) else "install it, or give its path"
        raise ConfigError(f"the command {program!r} is not found on the PATH; {cure}")
    if os.path.isdir(program):
        raise ConfigError(f"{program!r} is a directory; name the program to run")
    if os.path.exists(program):
        raise ConfigError(f"{program!r} is not executable; allow it with `chmod +x`")
    raise ConfigError(f"the command {program!r} is not found; check the path")


def _check_script(path: str) -> None:
    head = b"\0"  # a program may be executable but not readable
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(SCRIPT_HEAD_BYTES)
    if named := re.match(rb"#![ \t]*([^ \t\n]+)[^\n]*", head):
        if named[0].endswith(b"\r"):
            raise ConfigError(f"{path!r} has Windows line ends; save it with LF line ends")
        if not os.path.exists(interpreter := os.fsdecode(named[1])):
            raise ConfigError(f"{path!r} needs {interpreter!r}, which is not found; install it")
    elif b"\0" not in head:
        raise ConfigError(f"{path!r} does not say what runs it; start it with, say, #!/bin/sh")
