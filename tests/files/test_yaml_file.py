import time

import pytest

from tdopt.errors import InputError
from tdopt.files.yaml_file import read_yaml


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content):
        (tmp_path / "f.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_yaml("f.yaml")

    return read


@pytest.mark.parametrize(
    ("content", "data"),
    [
        ("# nothing", None),
        (
            "[1e-3, no, 010, '1', true, ~, 2024-01-02, −2, !!str 3]",
            [0.001, "no", 10, "1", True, None, "2024-01-02", -2, "3"],
        ),
        ("{1: a, null: b}", {"1": "a", "null": "b"}),
        ("a:\n\tb:\t1\n\tc:\u00a02", {"a": {"b": 1, "c": 2}}),
        ("[[0,5], [0,1,2], [0,1,2,\n 3,4,5]]", [[0, 5], [0, 1, 2], [0, 1, 2, 3, 4, 5]]),
        ("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}", {"a": {"p": 1, "q": 2}, "b": {"p": 1, "q": 3}}),
        ("---\na: 1\n---\n", {"a": 1}),
        ("µ: 1 # durée".encode("cp1252"), {"µ": 1}),
    ],
)
def test_data(read, content, data):
    assert read(content).data == data


def test_an_error_is_placed_at_the_nearest_key(read):
    document = read("a:\n  - 1\n\n  - b: 2\n")
    with pytest.raises(InputError, match=r"^f.yaml:4: wrong$"), document.placing():
        raise InputError("wrong", ("a", 1, "absent"))
    with pytest.raises(InputError, match=r"^other:9: wrong$"), document.placing():
        raise InputError("wrong", ("a",), "other:9")


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("a: 1\nb: 2\na: 3", 3, "duplicate key 'a': it is on line 1"),
        ("a:\n  b: 1\n\tc: 2", 3, "indented with a tab"),
        ("a:\n    b: 1\n  c: 2", 3, "indentation does not line up"),
        ("a: [1, 2\nb: 3", 1, "'[' is never closed"),
        ("a: b: c", 1, "put text that holds ': ' in quotes"),
        ("a: 1\nb: \x07", 2, "control character"),
        ("a: !!python/object/apply:os.getcwd []", 1, "is not supported"),
        ("a: &x [*x]", 1, "no complete anchor"),
        ("a: 1\n---\nb: 2", 2, "a second document"),
        ("a: [0,5, 1,5]", 1, "'0,5' looks like a number with a decimal comma"),
        ("a: [0,5; 10]", 1, "decimal comma"),
        ("a: [0,001,5]", 1, "'0,001' looks like one number"),
        ("a: {K: 0,5}", 1, "'0,5' has a decimal comma. Write 0.5."),
        ("a: {K:5}", 1, "Write 'K: 5'."),
        ("a: 1\nθ: 2".encode("cp1253"), 2, "Save it as UTF-8."),
    ],
)
def test_refusals(read, content, line, message):
    with pytest.raises(InputError) as caught:
        read(content)
    assert caught.value.place == f"f.yaml:{line}"
    assert message in caught.value.message


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * 300_000, "250,000 bytes"),
        ("{a: " * 50_000, "nested deeper"),
        ("- 1\n" * 60_000, "20,000 keys and values"),
        (
            "- &a0 [1]\n" + "".join(f"- &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(25)),
            "aliases written out",
        ),
        ("- &a 1\n" + "- *a\n" * 1001, "more aliases"),
        (f"- &a {'x' * 10_000}\n" + "- *a\n" * 100, "aliases expand"),
    ],
    ids=["size", "depth", "values", "bomb", "aliases", "text"],
)
def test_limits_refuse_quickly(read, content, message):
    start = time.process_time()
    with pytest.raises(InputError, match=message):
        read(content)
    assert time.process_time() - start < 2
