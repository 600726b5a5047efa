"""Text files are decoded rightly, and every guess of a code page is announced."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

from protomask import InputError, ProtomaskWarning
from protomask.data.text import read_text

pytestmark = pytest.mark.filterwarnings("error::protomask.ProtomaskWarning")

#: These rows are far longer than the part of a file that chardet examines by default.
MANY_ROWS = "path,label\n" + "images/000123.png,cat\n" * 50_000


def read(data):
    path = Path("labels.csv")
    path.write_bytes(data)
    return read_text(path, "table", limit=2**24)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@given(text=st.text("abXZ 01,;\t\n+-~{}#<>=éñßж猫ね😀\u00a0", min_size=1, max_size=12))
def test_short_unicode_text_is_read_without_a_warning(encoding, text):
    assert read(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_needs_no_byte_order_mark(encoding):
    text = "path,label\na.png,Größe\nb.png,\u041a"  # in UTF-16-BE, its last byte looks like padding
    assert read(text.encode(encoding)) == text


@pytest.mark.parametrize(
    "start",
    ["BMW", "MZ", "ID3", "OTTO", "PAR1", "a+AGE-b", "# coding: cp1251", "<meta charset=gbk>"],
)
@pytest.mark.parametrize("word", ["cat", "piña"])
def test_utf8_that_starts_like_another_format_is_still_utf8(start, word):
    text = f"{start}\n{word}\n"
    assert read(text.encode()) == text


def test_an_accent_at_the_end_of_a_large_file_is_read():
    text = MANY_ROWS + "last.png,café\n"
    assert read(text.encode()) == text
    with pytest.warns(ProtomaskWarning, match="characters é"):
        assert read(text.encode("cp1252")) == text


@pytest.mark.parametrize("padding", [b"\x1a", bytes(64)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
def test_padding_at_the_end_is_dropped(padding, encoding):
    text = "cat\ndog\n"
    assert read((text + padding.decode()).encode(encoding)) == text


@pytest.mark.parametrize("word", ["Größe", "piña"])
def test_excels_western_code_page_is_read_and_named(word):
    text = f"path,label\np/000.png,{word}\np/001.png,manzana\n"
    saved = text.replace("\n", "\r\n").encode("cp1252")
    with pytest.warns(
        ProtomaskWarning, match=r"labels.csv .* code page \S+ was assumed.*CSV UTF-8"
    ):
        assert read(saved) == text


@pytest.mark.parametrize(
    ("word", "page"), [("piña", "cp1252"), ("tűz", "cp1250"), ("ağaç", "cp1254"), ("猫", "cp932")]
)
def test_the_warning_shows_how_an_ambiguous_name_was_read(word, page):
    """One short name fits several code pages, so the user must be able to check the guess."""
    saved = f"{word}\n".encode(page)
    with pytest.warns(ProtomaskWarning) as caught:
        text = read(saved)
    (message,) = [str(warning.message) for warning in caught]
    assumed = message.partition("code page ")[2].split()[0]
    assert text == saved.decode(assumed)
    assert all(letter in message for letter in text if not letter.isascii())


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(b"cat\ndog\n", mtime=0),
        np.random.default_rng(0).bytes(1000),
        MANY_ROWS.encode() + b"\0last.png,dog\n",
        "cat\ndog\n".encode("utf-16")[:-1],
        "Größe\ncafé".encode()[:-1],
    ],
    ids=["gzip", "random bytes", "a zero inside", "cut UTF-16", "cut UTF-8"],
)
def test_binary_and_damaged_files_get_one_message(data):
    with pytest.raises(InputError, match=r"labels.csv is not a text file, or is damaged"):
        read(data)
