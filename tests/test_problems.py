"""The manual explains every problem that a node can report."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def codes_in_source():
    for path in (ROOT / "gossipd").rglob("*.py"):
        if "Problem(" not in (text := path.read_text(encoding="utf-8")):
            continue
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Problem":
                [code] = node.args[:1] or [k.value for k in node.keywords if k.arg == "code"]
                assert isinstance(code, ast.Constant), f"{path}:{node.lineno}: write a literal code"
                yield code.value


def documented_codes():
    manual = (ROOT / "docs/operations.md").read_text(encoding="utf-8")
    section = manual.split("\n## Troubleshooting\n")[1].split("\n## ")[0]
    return re.findall(r"^\| `([a-z_]+)` \| [^|]+ \| [^|]+ \|$", section, re.MULTILINE)


def test_troubleshooting_has_one_row_for_each_code():
    assert sorted(documented_codes()) == sorted(set(codes_in_source())) != []
