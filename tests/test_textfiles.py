import csv
import io
import os

import pytest

from gossipd.errors import ConfigError
from gossipd.settings import textfiles
from gossipd.settings.textfiles import read_lines, read_text

TEXT = "name,city\nZoë,東京 🗼\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_form_reads_alike(encoding, mark, end):
    text = TEXT * 1000
    assert read_text(io.BytesIO((mark + text.replace("\n", end)).encode(encoding))) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_is_known_with_little_ascii(encoding):
    text = "東京都千代田区丸の内一丁目\n" * 3
    assert read_text(io.BytesIO(text.encode(encoding))) == text


def test_a_stray_nul_does_not_make_utf16():
    assert read_text(io.BytesIO(b"key,value\nab,c\0d\n")) == "key,value\nab,c\0d\n"


def test_lines_keep_their_ends_for_csv():
    data = 'a,"one\r\ntwo\u2028"\r\nb,c'.encode()
    assert list(csv.reader(read_lines(io.BytesIO(data)))) == [["a", "one\r\ntwo\u2028"], ["b", "c"]]


def test_a_pipe_is_read_and_left_open():
    reading, writing = os.pipe()
    os.write(writing, TEXT.encode("utf-16"))
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert read_text(pipe) == TEXT
        assert not pipe.closed


def test_lines_come_before_the_rest_is_read():
    stream = io.BytesIO(b"line\n" * 100_000)
    assert next(read_lines(stream)) == "line\n"
    assert stream.tell() < 50_000


def test_a_bad_byte_is_named_with_its_line_and_the_cure(tmp_path):
    path = tmp_path / "names.csv"
    path.write_bytes(b"plain\r\n" * 5000 + b"caf\xe9\r\n")
    with pytest.raises(ConfigError, match=r"names.csv, line 5001: byte 0xE9 is not UTF-8; use -e"):
        read_text(path, cure="use -e")


def test_truncated_utf16_is_refused():
    with pytest.raises(ConfigError, match=r"line 2: .* is not UTF-16-LE"):
        read_text(io.BytesIO("one\ntwo".encode("utf-16-le")[:-1]))


def test_windows_1252_is_a_fallback_only_where_nothing_names_an_encoding():
    data = b"caf\xe9 \x80\n"
    assert read_text(io.BytesIO(data), or_windows_1252=True) == "café €\n"
    assert read_text(io.BytesIO(TEXT.encode()), or_windows_1252=True) == TEXT
    with pytest.raises(ConfigError, match="not UTF-8"):
        read_text(io.BytesIO(b"\xef\xbb\xbf" + data), or_windows_1252=True)


@pytest.mark.parametrize(
    ("written", "asked"),
    [("shift_jis", "shift_jis"), ("utf-16-be", "UTF16"), ("utf-8-sig", "cp1252")],
)
def test_a_named_encoding_is_used_unless_the_file_is_marked(written, asked):
    assert read_text(io.BytesIO("a,東京\n".encode(written)), encoding=asked) == "a,東京\n"


@pytest.mark.parametrize("encoding", ["klingon", "base64", "idna", ""])
def test_an_unknown_encoding_is_refused(encoding):
    with pytest.raises(ConfigError, match="unknown encoding"):
        read_text(io.BytesIO(b"a"), encoding=encoding)


@pytest.mark.parametrize("encoding", ["punycode", "utf-7"])
def test_what_an_odd_encoding_cannot_make_text_of_is_refused(encoding):
    with pytest.raises(ConfigError, match=f"(?i)is not {encoding}"):
        read_text(io.BytesIO(b"+2AA-,x\n"), encoding=encoding)


@pytest.mark.parametrize("data", [b"", b"\xef\xbb\xbf", b"\xff\xfe"])
def test_an_empty_file_has_no_lines(data):
    assert list(read_lines(io.BytesIO(data))) == []


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"cannot read .*gone\.txt: No such file"):
        read_text(tmp_path / "gone.txt")


def test_an_endless_line_is_refused(monkeypatch):
    monkeypatch.setattr(textfiles, "MAX_LINE_CHARS", 100)
    with pytest.raises(ConfigError, match="line 2: too long"):
        read_text(io.BytesIO(b"a\n" + b"b" * 200))
