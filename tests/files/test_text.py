import numpy as np
import pytest

from mfoe import files

TABLE = "0.05,0.1,0.025\n0.125,0.4,1e-1\n"
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return files.read(tmp_path / "a.csv").pixels


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", ", "),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.replace("\n", ",\r\n") + ",,,\r\n",
        SEMICOLONS,
        SEMICOLONS.replace(";", " "),
        "sep=;\n" + SEMICOLONS,
        '"0,05","0,1","0,025"\n"0,125","0,4","0,1"',
        "Mesur\xe9 le 3 mai\n\nleft,middle,right\n" + TABLE,
        "# 2 x 3\n" + TABLE,
    ],
)
def test_every_spelling_gives_the_same_table(tmp_path, text, encoding):
    expected = [[0.05, 0.1, 0.025], [0.125, 0.4, 0.1]]
    np.testing.assert_array_equal(read(tmp_path, text, encoding), expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("angle (\xb0)\n\u22121,5\n0\n1,5\n", [[-1.5], [0], [1.5]]),
        ("0,0\n1,0\n2,0\n", [[0], [1], [2]]),
        ("0,00\n22,50\n45,00\n", [[0], [22.5], [45]]),
        ("0,45,90,135\n", [[0, 45, 90, 135]]),
        ("1,2,1\n2,4,2\n", [[1, 2, 1], [2, 4, 2]]),
        ("view,angle\n0,0\n1,45\n", [[0, 0], [1, 45]]),
    ],
)
def test_commas_between_whole_numbers(tmp_path, text, expected):
    np.testing.assert_array_equal(read(tmp_path, text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,25,0,5,0,25\n", "ambiguous: in line 1"),
        ("1,0\n2,45\n3,90\n", "ambiguous"),
        ("0.1;0,2\n", "one decimal mark"),
        ("O.1,0.2\n0.3,0.4\n", "'O.1' in line 1"),
        ("0.1,0.2\n0.3\n", "2 numbers in line 1 but 1 in line 2"),
        ("0.1,,0.2\n", "an empty cell in line 1"),
        ("0.1,nan\n", "'nan' in line 1"),
        ("0,1,2\n0.1,0.2,0.1\n", "number its columns"),
        ("angle\n(1.5)\n3\n", r"'\(1.5\)' in line 2"),
        ("angle\n#DIV/0!\n3\n", "'#DIV/0!' in line 2"),
        ("", "no line that starts with a number"),
    ],
)
def test_doubt_is_a_message_that_names_the_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)
