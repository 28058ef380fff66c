import csv
import json
import os
import pty
import subprocess
import sys
import termios
import time
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

import gossipd
from gossipd.cli import gossipd as command
from gossipd.common.limits import MAX_DATA_BYTES, MIB
from tests import processes
from tests.support import free_port, need, wait_until

OUI = Path("/usr/share/ieee-data/oui.csv")

CLEAN = 'id,name,note\n007,Zoë,"a, b; c"\n1e3,Müller,"two\nlines"\n../%2F,"say ""hi""",\n'
ROWS = {
    "007": {"id": "007", "name": "Zoë", "note": "a, b; c"},
    "1e3": {"id": "1e3", "name": "Müller", "note": "two\nlines"},
    "../%2F": {"id": "../%2F", "name": 'say "hi"', "note": ""},
}
LINES = '{"key": "a", "value": "café"}\n{"key": "b", "value_base64": "/wA="}\n'


def separated_by(delimiter):
    return CLEAN.replace(",", delimiter).replace(f"a{delimiter} b", "a, b")


@pytest.fixture
def node():
    with gossipd.BlockingNode(api="127.0.0.1:0") as node:
        yield node


@pytest.fixture
def run(node):
    return lambda *arguments: CliRunner().invoke(command, [*arguments, "--api", node.api_address])


@pytest.fixture
def load(run, tmp_path):
    def load(content, *flags):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return run("import", str(path), *flags)

    return load


def stored_rows(node):
    return {key: json.loads(value) for key, value in node.kv.items()}


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": separated_by("\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "semicolons": separated_by(";"),
    "excel's hint": "sep=;\n" + separated_by(";"),
    "spaces after commas": separated_by(", "),
    "blank rows": "\n" + CLEAN.replace("\n007", "\n\n,,\n  \n007") + ",,\n\x1a",
    "title": 'Customers of 5" disks, by id\n"Exported today",,\n\n' + CLEAN,
    "title that is the key's name": "ID\n" + CLEAN,
    "padded header": CLEAN.replace("id,name,note", " id ,name,note,,"),
    "copied from Markdown": f"```csv\n{CLEAN}```\n",
    "joined files": CLEAN.replace("\n1e3", "\n\ufeffid,name,note\n1e3"),
}


@pytest.mark.parametrize("form", SAVED)
def test_csv_gives_the_same_data_however_it_was_saved(node, load, form):
    result = load(SAVED[form], "--key", "id")
    assert (result.exit_code, result.stdout) == (0, "Imported 3 keys from 3 rows.\n")
    assert stored_rows(node) == ROWS


def test_the_key_column_may_be_in_another_letter_case(node, load):
    load(CLEAN, "--key", "ID")
    assert stored_rows(node) == ROWS


def test_what_was_taken_for_granted_is_noted(load):
    assert load(CLEAN, "--key", "id").stderr == ""
    notes = load(f"Title\n{CLEAN}".encode("cp1252"), "--key", "id").stderr
    assert "Windows-1252" in notes and "header is on line 2" in notes


def test_a_comma_in_a_quoted_name_takes_no_space_from_keys_or_values(node, load):
    load('id,"last, first"\n1, a\n 1,b\n', "--key", "id")
    assert stored_rows(node) == {
        "1": {"id": "1", "last, first": " a"},
        " 1": {"id": " 1", "last, first": "b"},
    }


def test_a_lone_column_and_a_nameless_one_are_kept(node, load):
    load("id\na\n", "--key", "id")
    load(",id\n0,b\n", "--key", "id")
    assert stored_rows(node) == {"a": {"id": "a"}, "b": {"id": "b", "column 1": "0"}}


@pytest.mark.parametrize(
    ("content", "flags", "name"),
    [
        ("id,name\n1,Москва\n".encode("cp1251"), ["--encoding", "cp1251"], "Москва"),
        ("id,name\n1,Wrocław\n".encode("cp1250"), ["--encoding", "cp1250"], "Wrocław"),
        ("id,name\n1,Müller\n".encode("mac-roman"), ["--encoding", "mac-roman"], "Müller"),
        ("id:name\n1:a,b\n", ["--delimiter", ":"], "a,b"),
        ("name;id;x,id,y\nz;1;2\n", ["--delimiter", ";"], "z"),
        ("made,today\nid,name\n1,z\n", ["--header-line", "2"], "z"),
    ],
    ids=["cyrillic", "polish", "mac", "colons", "two delimiters", "two headers"],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(node, load, content, flags, name):
    refused = load(content, "--key", "id")
    assert refused.exit_code == 2 and flags[0] in refused.stderr
    assert load(content, "--key", "id", *flags).exit_code == 0
    assert stored_rows(node)["1"]["name"] == name


BAD_CSV = {
    "line 6: the row has 2 fields": CLEAN + "4,short\n",
    "line 6: the row has 4 fields": CLEAN + "4,too,many,fields\n",
    "line 6: a quoted field": CLEAN + '4,"open,\n5,b,c\n',
    "line 6: the key is empty": CLEAN + ",no,key\n",
    "line 2: the key is empty": "id,name\n,Max\n",
    "line 6: the key has over 1,024 bytes": CLEAN + "é" * 513 + ",a,b\n",
    "line 6: byte 0xE9 is not UTF-8": CLEAN.encode() + b"4,caf\xe9,\n",
    "line 1: 2 columns are named 'a'": "id,a,a\n1,2,3\n",
    "line 2: column 1 has no name, and another is named 'column 1'": ",id,column 1\n1,2,3\n",
    "line 1: --key may mean any of": "ID,Id\n1,2\n",
    "no column 'id'; give --key one of ['code', 'name']": "Title\ncode;name\n1;a\n",
    "has no header": "",
    "leave out --key": LINES,
    "save it as CSV": b"PK\x03\x04\x14\0",
}
BAD_LINES = {
    "line 3: not JSON (": LINES + '{"key": "c", "value": "cut',
    "line 3: not a JSON object": LINES + "[" * 100_000,
    "line 3: the fields are ['key']": LINES + '{"key": "c"}',
    "line 3: the fields are ['key', 'value', 'ttl']": LINES + '{"key":"c","value":"","ttl":1}',
    "line 3: the key is neither a string nor": LINES + '{"key": null, "value": 7}',
    "line 3: NaN is not JSON": LINES + '{"key": "c", "value": [NaN]}',
    "line 3: the value is nested too deeply": LINES + '{"key": "c", "value": ' + "[" * 100_000,
    "line 3: ttl_s must be a number of seconds above 0": LINES + '{"key":"c","value":1,"ttl_s":0}',
    'line 3: ttl_s is "1h"; give a number': LINES + '{"key": "c", "value": 1, "ttl_s": "1h"}',
    "(not in milliseconds)": LINES + '{"key": "c", "value": 1, "expires_at": 1900000000000}',
    "line 3: the entry has both": LINES + '{"key": "c", "value": 1, "expires_at": 9, "ttl_s": 9}',
    "take out the comma before the }": LINES + '{"key": "c", "value": 1, }',
    "line 3: the array has no closing ]": "[" + LINES,
    "line 3: not JSON (Expecting ':' delimiter at line 4, column 8)": LINES + '{\n "key" "c"\n}',
    "U+00A0 (no-break space)": LINES + '{"key":\xa0"c", "value": "pasted from a page"}',
    "line 3: value_base64 is not base64": LINES + '{"key": "c", "value_base64": "é"}',
    "line 3: the key holds half a surrogate": LINES + r'{"key": "\ud800", "value": ""}',
    "line 1: not JSON Lines; for CSV, name the key column: --key": CLEAN,
}


@pytest.mark.parametrize("message", [*BAD_CSV, *BAD_LINES])
def test_a_malformed_file_is_reported_before_anything_is_written(node, load, message):
    result = (
        load(BAD_CSV[message], "--key", "id") if message in BAD_CSV else load(BAD_LINES[message])
    )
    assert result.exit_code == 2
    assert message in result.stderr and result.stderr.count("\n") == 1
    assert node.status()["updates_written"] == 0


def test_a_row_of_countless_fields_is_refused_but_commas_in_quotes_are_not(node, load):
    commas = "a," * 1_100_000
    assert "line 6: the row has over 1,000,000 fields" in load(CLEAN + commas, "--key", "id").stderr
    assert load(f'id,text\n1,"{commas}\n{commas}"', "--key", "id").exit_code == 0


def test_an_oversized_value_is_reported_with_its_line(node, load):
    line = json.dumps({"key": "c", "value": "x" * (MAX_DATA_BYTES + 1)})
    assert "line 3: the value has over 16 MiB" in load(LINES + line).stderr
    left_open = CLEAN + '4,"' + ("x" * MIB + "\n") * 17
    assert "line 6: the row has over 16 MiB" in load(left_open, "--key", "id").stderr
    assert node.kv.list() == []


def test_repeated_keys_are_counted_and_the_last_wins(node, load):
    assert load("id,n\nb,1\na,2\nb,3\nc,4\na,5\nb,6\n", "--key", "id").stdout.splitlines() == [
        "Imported 3 keys from 6 rows.",
        "2 keys repeated, such as 'b' on lines 2 and 7; the last row of each won.",
    ]
    assert [key + row["n"] for key, row in stored_rows(node).items()] == ["a5", "b6", "c4"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n\r\n", "\r"])
def test_json_lines_export_as_they_were_imported(load, run, encoding, end):
    assert load(LINES.replace("\n", end).encode(encoding)).exit_code == 0
    assert run("export").stdout_bytes == LINES.encode()


def test_any_key_and_value_survive_an_export_and_import(node, load, run):
    items = {
        "\0": b"\0",
        "\0a": b"",
        'quote"\\\n\r': "\u2028\x85\x1b\x9b\ufeff😀".encode(),
        "binary": bytes(range(256)) * 1000,
        "long": "é😀\n".encode() * 50_000,
        "\u202e": b"\xed\xa0\x80",
    }
    node.kv.put_many(items)
    exported = run("export").stdout
    assert not set(exported) & set("\0\x1b\x9b\u202e")
    assert [json.loads(line)["key"] for line in exported.splitlines()] == sorted(items)
    assert run("export", "lo").stdout.count("\n") == 1
    for key in items:
        node.kv.delete(key)
    assert run("export").stdout == ""
    load(exported)
    assert dict(node.kv.items()) == items


ARRAY = [{"key": "a", "value": "café"}, {"key": "b", "value_base64": "/wA="}]
SHAPES = {
    "array": json.dumps(ARRAY),
    "indented array": json.dumps(ARRAY, indent=2).replace("\n", "\r\n"),
    "array with a last comma": "[\n" + LINES.replace("\n", ",\n") + "]",
    "indented objects": "\n".join(json.dumps(each, indent=2) for each in ARRAY),
    "copied from Markdown": f"```json\n{LINES}```",
    "comments": "// March\n# {\n/* two\nlines */" + LINES.replace("\n", " // note\n") + "# end",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_json_gives_the_same_keys_in_any_shape(load, run, shape):
    assert load(SHAPES[shape]).stdout == "Imported 2 keys from 2 rows.\n"
    assert run("export").stdout_bytes == LINES.encode()


def test_typed_values_and_numeric_keys_keep_their_digits(node, load):
    load(
        '[{"key": 1.50, "value": 12.50}, {"key": 12345678901234567890123, "value": null},\n'
        '{"key": "o", "value": {\n "on": true,\n "n": [1e3, -0, "caf\\u00e9 \\" 1"]\n}}]'
    )
    assert dict(node.kv.items()) == {
        "1.50": b"12.50",
        "12345678901234567890123": b"null",
        "o": '{"on":true,"n":[1e3,-0,"café \\" 1"]}'.encode(),
    }


def test_expiry_survives_an_export_and_import(node, load, run):
    node.kv.put_many({"text": b"a", "binary": b"\xff"}, ttl_s=3600)
    node.kv.put("stays", b"b")
    exported = run("export").stdout
    binary, stays, text = exported.splitlines()
    assert stays == '{"key": "stays", "value": "b"}'
    times = [json.loads(line)["expires_at"] for line in (binary, text)]
    assert times == pytest.approx([time.time() + 3600] * 2, abs=60)
    node.kv.put_many({"text": b"", "binary": b""})
    result = load(exported + '{"key": "gone", "value": "", "expires_at": 1000000000}')
    assert result.stdout.splitlines() == [
        "Imported 3 keys from 4 rows.",
        "Skipped 1 key that had already expired.",
    ]
    again = [json.loads(line) for line in run("export").stdout.splitlines()]
    assert [line.get("expires_at") for line in again[::2]] == pytest.approx(times, abs=1)
    assert dict(node.kv.items()) == {"text": b"a", "binary": b"\xff", "stays": b"b"}


def test_ttl_is_for_entries_without_an_expiry_of_their_own(load, run):
    load('{"key": "a", "value": 1}\n{"key": "b", "value": 2, "ttl_s": 600}', "--ttl", "1h")
    load("id\nc\n", "--key", "id", "--ttl", "2d")
    lines = map(json.loads, run("export").stdout.splitlines())
    left = [line["expires_at"] - time.time() for line in lines]
    assert left == pytest.approx([3600, 600, 172_800], abs=60)


def test_a_wait_holds_even_if_the_last_entries_have_expired(load):
    gone = {"value": "x" * MIB, "expires_at": 1}
    rest = "".join(json.dumps({"key": key, **gone}) for key in "yz")
    assert "1 of 2 nodes" in load(LINES + rest, "--wait", "2", "--timeout-s", "0.01").stderr


PRICES = 'id,item,price\n007,kettle,12.50\nA2,oven,"1,300.00"\n'


@pytest.mark.parametrize(
    ("row", "note", "keys"),
    [
        ("Total,,1312.50", "line 4 looks like a total", 3),
        ("GRAND TOTAL:,2,1312.50", "line 4 looks like a total", 3),
        ("East Subtotal,,1\nB3,mug,7", "line 4 looks like a total", 4),
        ("Average,,656.25", "line 4 looks like a total", 3),
        ("Yhteensä,,€1 312.50", "line 4 looks like a total", 3),
        (",Summe,1312.50", "line 4 is a total ('Summe'), and is left out", 2),
        ("(2 rows)", "line 4 is a total ('(2 rows)'), and is left out", 2),
        ("Total Energies,fuel,1.80\nMax,mug,7\nB4,,9", "", 5),
    ],
)
def test_a_row_of_totals_is_noted_with_its_line(node, load, row, note, keys):
    result = load(PRICES + row, "--key", "id")
    assert note in result.stderr and result.stderr.count("\n") == bool(note)
    assert len(node.kv.list()) == keys


def test_a_wait_that_times_out_says_that_the_import_stands(node, load):
    result = load(LINES, "--wait", "2", "--timeout-s", "0.01")
    assert result.exit_code == 1 and "1 of 2 nodes" in result.stderr
    assert node.kv.list() == ["a", "b"]


def test_a_file_that_cannot_tell_its_size_is_read(node, run):
    need(os.path.exists("/proc/self/status"), "needs /proc")
    result = run("import", "/proc/self/status", "--key", "id")
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert "has no column 'id'; give --key one of" in result.stderr


def test_wrong_usage_is_one_line(run, load, tmp_path):
    absent = ["import", "-", "--api", f"127.0.0.1:{free_port()}"]
    for result, code, message in [
        (run("import", str(tmp_path / "absent")), 2, "No such file"),
        (run("import", str(tmp_path)), 2, "Is a directory"),
        (load(CLEAN, "--key", "id", "--encoding", "klingon"), 2, "unknown encoding"),
        (load(CLEAN, "--key", "id", "--delimiter", "ab"), 2, "one character"),
        (load(LINES, "--delimiter", "tab"), 2, "are for CSV"),
        (load(LINES, "--ttl", "0s"), 2, "--ttl must be above 0"),
        (load(LINES, "--ttl", "soon"), 2, "--ttl: 'soon' is not a duration"),
        (load(LINES, "--wait", "most"), 2, "wait must be"),
        (CliRunner().invoke(command, absent), 1, "cannot reach a node"),
    ]:
        assert (result.exit_code, result.stderr.count("\n")) == (code, 1)
        assert message in result.stderr


def test_it_reads_a_pipe_and_shows_progress_on_a_terminal(node):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    arguments = [*processes.GOSSIPD, "import", "-", "--key", "id", "--api", node.api_address]
    subprocess.run(arguments, input=CLEAN.encode("utf-16"), stderr=terminal, check=True)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as file, suppress(OSError):
        while chunk := file.read(4096):
            shown += chunk
    assert b"Checking" in shown and b"Importing" in shown
    assert stored_rows(node) == ROWS


PEAK = """
import sys, tracemalloc
from gossipd.cli import gossipd, transfer
tracemalloc.start()
gossipd(sys.argv[1:], standalone_mode=False)
print(tracemalloc.get_traced_memory()[1], file=sys.stderr)
"""


def test_memory_does_not_grow_with_the_file(node):
    lines = (json.dumps({"key": f"{n:03}", "value": "x" * 100_000}) + "\n" for n in range(300))
    content = "".join(lines).encode()
    array = b"[%s]" % content.replace(b"\n", b",")
    for arguments, given in (
        (["import", "-"], array),
        (["import", "-"], content),
        (["export"], b""),
    ):
        script = [sys.executable, "-c", PEAK, *arguments, "--api", node.api_address]
        done = subprocess.run(script, input=given, capture_output=True, check=True)
        assert int(done.stderr) < len(content) / 5
    assert done.stdout == content


@pytest.mark.slow
def test_the_oui_registry_exports_alike_on_five_nodes_and_a_latecomer(daemons, tmp_path):
    need(OUI.exists(), "the Debian package ieee-data is not installed")
    with OUI.open(newline="", encoding="utf-8") as file:
        expected = {row["Assignment"]: row for row in csv.DictReader(file)}
    nodes = daemons.cluster(5, durable=True)
    imported = nodes[2].run("import", OUI, "--key", "Assignment")
    assert f"Imported {len(expected):,} keys".encode() in imported.stdout
    nodes.append(daemons.start("--join", nodes[0].address, "--data", tmp_path))
    wait_until(lambda: all(node.status()["keys"] == len(expected) for node in nodes), 120)

    [exported] = {node.run("export").stdout for node in nodes}
    found = [(e["key"], json.loads(e["value"])) for e in map(json.loads, exported.splitlines())]
    assert found == sorted(expected.items())
