"""A header decides the columns, and names decide the rows."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from gpusr.pipeline.files import Job

NAMES, SHIFTS = ("a (1)#µ.png", "a (2)#µ.png", "a (10)#µ.png"), [(0, 0), (1.25, -0.5), (-0.75, 2.5)]


def shifts_by(tmp_path, header, row, last=""):
    """The rows stand in the order of a plain sort, which is not the frames'."""
    for name in NAMES:
        Image.new("L", (16, 16)).save(tmp_path / name)
    rows = [
        row.format(name=NAMES[index], stem=Path(NAMES[index]).stem, number=number, x=x, y=y)
        for index, number in ((0, 1), (2, 10), (1, 2))
        for x, y in [SHIFTS[index]]
    ]
    (tmp_path / "shifts.csv").write_text("\n".join([header, *rows, last]), encoding="utf-8")
    loaded = Job([tmp_path], options={"transforms": tmp_path / "shifts.csv"}).load(None)
    return loaded["transforms"].transforms[:, :2, 2]


@pytest.mark.parametrize(
    ("header", "row", "last"),
    [
        ("name,x,y", "{name},{x},{y}", ""),
        ("dy,dx,file", "{y},{x},C:\\night\\{name}", ""),
        (",name,score,shift_x,shift_y,note", "{number},{stem},0.9,{x},{y},fine", ""),
        ("name,y,x,score\n,[px],px,-", "{name},{y},{x},0.9", ""),
        ("name,x,y,c11,c12,c21,c22", "{name},{x},{y},1,0,0,1", ""),
        ("frame;x;y", "{number};{x};{y}", ""),
        ("name,x,x error,y", "{name},{x},0.1,{y}", "Total,0.5,0.3,2"),
    ],
)
def test_each_frame_gets_its_own_row(tmp_path, header, row, last):
    np.testing.assert_array_equal(shifts_by(tmp_path, header, row, last), SHIFTS)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("name,x,y", "other {name},{x},{y}", "no entry of its own"),
        ("name,dx,tx,dy", "{name},{x},{x},{y}", "could each be the shift"),
        ("name,x,y,angle", "{name},{x},{y},3", "more than a shift"),
        ("n,h11,h12,h13,h21,h22,h23,h31,h32", "1,1,0,{x},0,1,{y},0,0", "8 entries of a matrix"),
        ("x,y", "#DIV/0!,{y}", "'#DIV/0!' is not a number"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, header, row, cause):
    with pytest.raises(ValueError, match=cause):
        shifts_by(tmp_path, header, row)
