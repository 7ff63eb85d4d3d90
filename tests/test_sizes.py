import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmfs.base.sizes import format_size, parse_size

GIB = 1024**3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[(text, GIB) for text in ("1G", "1g", "1GiB", "1gib", "1Gi", "1GB", " 1 G\n", "1024M")],
        *[(text, 4096) for text in ("4096", "4096B", "4096 bytes", "4k", "4kB", "04K", "4.0K")],
        ("1.5G", GIB * 3 // 2),
        (".5G", GIB // 2),
        ("512 MB", GIB // 2),
        ("512\N{NO-BREAK SPACE}MB", GIB // 2),
        ("16T", 2**44),
        ("1.1K", 1126),
        ("0", 0),
        ("9007199254740993", 2**53 + 1),
    ],
)
def test_sizes_are_read_as_people_type_them(text, expected):
    assert parse_size(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *[(text, "comma is ambiguous") for text in ("1,5G", "1,500M", "1,000,000")],
        *[(text, "fraction needs a unit") for text in ("1.5", "1.000", "2.5 bytes")],
        *[(text, "the units are") for text in ("1X", "1iB", "1GG", "10 gigs")],
        *[(text, "a number and a unit") for text in ("", " ", "G", ".", "1.G", "1.2.3G", "1 000")],
        *[(text, "a number and a unit") for text in ("1e9", "0x10", "inf", "1G\n2G", "5%", "+1G")],
        ("\N{SUPERSCRIPT TWO}G", "a number and a unit"),
        ("-1G", "negative"),
        ("8192P", "too large"),
    ],
)
def test_a_bad_size_gets_one_line_with_the_text_and_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        parse_size(text)
    assert repr(text) in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("size_bytes", "text"),
    [
        (0, "0 bytes"),
        (1, "1 byte"),
        (1023, "1023 bytes"),
        (1024, "1 KiB"),
        (1024**2 - 1, "1 MiB"),
        (GIB * 3 // 2, "1.5 GiB"),
        (100 * GIB, "100 GiB"),
        (2**62, "4096 PiB"),
    ],
)
def test_sizes_are_shown_in_the_largest_unit(size_bytes, text):
    assert format_size(size_bytes) == text


@given(st.integers(0, 2**62))
def test_a_shown_size_can_be_typed_back(size_bytes):
    assert parse_size(format_size(size_bytes)) == pytest.approx(size_bytes, rel=0.05)
