import pytest

from tdopt.errors import InputError
from tdopt.files.text import UNKNOWN, decode, read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_encodings_and_line_ends(encoding, end):
    assert decode(f"θ: 1{end}b: 2{end}".encode(encoding), "f") == "θ: 1\nb: 2\n"


@pytest.mark.parametrize(
    ("word", "page"), [("durée", "cp1252"), ("θ", "cp1253"), ("доза", "cp1251"), ("温度", "cp932")]
)
def test_a_code_page_is_recognised_by_an_expected_word(word, page):
    assert decode(f"x,{word}".encode(page), "f", [word]) == f"x,{word}"


def test_a_code_page_is_never_guessed():
    assert decode("µ·θ".encode("cp1253"), "f") == f"µ·{UNKNOWN}"


def test_a_markdown_fence_leaves_the_lines_in_place():
    assert decode(b"```yaml\na: 1\n```\n", "f") == "\na: 1\n\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("dat.csv", b"", "no such file. Did you mean 'data.csv'"),
        (".", b"", "is a folder"),
        ("data.csv", b"x" * 101, "larger than the limit of 100 bytes"),
        ("data.csv", b"\x89PNG\r\n\x00\x00\x01\x02", "not a text file"),
        ("data.csv", b"\xef\xbb\xbfa\n\xff", "data.csv:2: the text is not valid UTF-8"),
    ],
)
def test_refusals(tmp_path, name, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, 100)
