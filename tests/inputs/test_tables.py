import gzip

import numpy as np
import pytest

from fnl_mpi.config import BeamSource
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.text_tables import from_text

CLEAN = "l TT TE\n2 1016.5 -0.25\n3 963.75 1.5e-3\n"
SOURCE = BeamSource(file="t.txt")


def parse(folder, content):
    (folder / "t.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return from_text(folder / "t.txt", "a table")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("# in µK²\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),  # the bytes name the test, and each worker must find the same name
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", ", "),
        CLEAN.replace(" ", "\u00a0").replace("-0", "\u22120"),
        CLEAN.replace(".", ","),
        CLEAN.replace(" ", ";").replace(".", ","),
        CLEAN.replace(" ", ",").replace("\n", ",,\n") + ",,,,\n",
        "l,TT,EE,TE\n2,1016.5,,-0.25\n3,963.75,,1.5e-3\n",
        CLEAN.replace("e-3", "D-03"),
        CLEAN.replace("e-3", "-003"),
        "2018 best fit of Planck\n\n" + CLEAN + "# the end\n",
        "# 1:l  2:TT  3:TE\n# in two rows\n" + CLEAN[8:],
        "l TT TE\n- l uK2\n" + CLEAN[8:],
        "# l  TT [uK^2]  TE (uK^2)\n" + CLEAN[8:],
        '"l","TT","TE"\n"2","1016.5","-0.25"\n"3","963.75","0.0015"',
        'l,TT,TE\n2,"1016,5","-0,25"\n3,"963,75","0,0015"',
        '"l,TT,TE"\n"2,1016.5,-0.25"\n"3,963.75,0.0015"',
    ],
)
def test_ways_of_saving_a_table(tmp_path, content):
    columns = parse(tmp_path, content)
    assert columns.names == ["L", "TT", "TE"]
    np.testing.assert_array_equal(columns.values, [[2, 3], [1016.5, 963.75], [-0.25, 0.0015]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "4 900.1\n", "line 4: this row fills 2 of the columns"),
        (CLEAN + "4 n/a 1\n", "line 4: 'n/a' is not a number"),
        (CLEAN.replace("-0.25", "*****"), r"line 2: '\*+' is not a number"),
        (CLEAN.replace("1016.5", "1,016"), "comma in a number on line 2"),
        (CLEAN.replace("1016.5", "1,016.5"), "line 2: '1,016.5' is not a number"),
        ('l,TT\n2,"1,016.5"\n3,"1,063.5"', "line 2: '1,016.5' is not a number"),
        ("just words\n", "no rows of numbers"),
        ("<html>404</html>", "an HTML page"),
        (b"\x01\x02\x03\x00\x04\x05", "a binary file"),
    ],
)
def test_faults_name_the_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, content)


def test_rows_are_placed_by_their_l(tmp_path):
    np.testing.assert_array_equal(
        parse(tmp_path, "3 30\n2 20\n4 40").over_ell(0, SOURCE, 1, list)[1], [0, 0, 20, 30, 40]
    )
    with pytest.raises(InputError, match="two rows at l = 3"):
        parse(tmp_path, "2 20\n3 30\n3 30").over_ell(0, SOURCE, 1, list)
