"""Finds the programs that bench runs."""

import shutil

SYSTEM_PATH = "/usr/sbin:/sbin"  # which Debian leaves off an ordinary user's PATH


def find(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path=SYSTEM_PATH)
