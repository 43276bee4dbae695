import pandas as pd
import pytest

import napari_cqm as cqm
from napari_cqm import studies
from napari_cqm.io.tables import write_csv
from tests.studies.helpers import swatches


@pytest.fixture
def read(tmp_path):
    def rows(text, encoding="utf-8", **options):
        path = tmp_path / "simulated.csv"
        path.write_bytes(text.encode(encoding))
        return studies.read_answers(path, **options).values.tolist()

    return rows


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ratings_as_a_spreadsheet_saves_them(read, encoding):
    text = (
        "Simulated ratings;;\r\n;;\r\nSUBJECT ID;Image;Score\r\n007;grün;3,5\r\n;;\r\n7;1,50;4\r\n"
    )
    assert read(text, encoding) == [["007", "all", "grün", 3.5], ["7", "all", "1,50", 4]]


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("chosen", "X", "y"),
        ("Choice", "Left", "RIGHT"),
        ("response", "A", "B"),
        ("selected", "1", "2"),
        ("is_A_selected", "1", "0"),
        ("a chosen", "TRUE", "FALSE"),
        ("a_chosen", "1.0", "0.00"),
        ("b_chosen", "no", "yes"),
    ],
)
def test_every_way_to_say_which_was_chosen(read, heading, first, second):
    rows = read(f"Condition A,Condition B,{heading}\nx,y,{first}\nx,y,{second}\nx,y,tie\n")
    assert [row[4] for row in rows] == [1, 0, 0.5]


def test_other_layouts(read):
    assert read("image,winner,loser,count\ns,x,y,2\ns,y,x,1\n") == [
        ["all", "s", "x", "y", 1],
        ["all", "s", "x", "y", 1],
        ["all", "s", "y", "x", 1],
    ]
    assert read("image,method,rating\ns,x,Good\n") == [["all", "s", "x", 4]]
    assert read("scene,stimulus,rating\n,é,1\n,e\u0301,2\n")[1] == ["all", "all", "é", 2]
    names = {"observer": "Wer", "stimulus": "bild", "rank": "Platz"}
    assert read("Wer,Bild,Platz\np,x,2\n", columns=names) == [["p", "all", "x", 2]]
    with pytest.warns(cqm.CqmWarning, match="a column for each stimulus: x, y"):
        assert read("observer,x,y\np,1,\nq,2,3\n")[1:] == [
            ["q", "all", "x", 2],
            ["q", "all", "y", 3],
        ]


@pytest.mark.parametrize(
    ("text", "message", "count"),
    [
        ("stimulus,rating\nJPEG,1\njpeg,2\njpeg,2\n", "reads JPEG as jpeg", 3),
        ("stimulus,rating\nx,1\ny,\nz,NA\n", r"no answer is left out \(lines 3, 4\)", 1),
        ("a,b,chosen\nx,x,x\nx,y,y\n", "with itself", 1),
        ("a,b,chosen\nB,A,A\n", "could be its side", 1),
        ("stimulus,rating,criterion\nx,1,quality\nx,2,naturalness\n", "mixes answers", 2),
        ("stimulus,rating,Tester\nx,1,p\nx,2,q\ny,2,p\n", "no observer or scene column.*Tester", 3),
    ],
)
def test_a_guess_comes_with_a_warning(read, text, message, count):
    with pytest.warns(cqm.CqmWarning, match=message):
        assert len(read(text)) == count


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stimulus;rating\nx;1,5\ny;five\n", "line 3: rating holds 'five'; expected a number"),
        ("stimulus,rating\nx,1\ny,inf\n", "line 3: .*a finite number"),
        ("observer,stimulus,rating\np,x,1\n,y,2\n", "line 3: observer is empty"),
        ("a,b,chosen\nx,y,x\nx,y,z\n", "line 3: chosen holds 'z'"),
        ("a,b,chosen\nx,y,1\nx,y,0\n", "which side 1 stands for"),
        ("a,b,a_chosen\nx,y,7\n", "1 or 0"),
        ("name,colour\nx,red\n", "has the columns name, colour. Pairs need"),
        ("observer,rating,alpha\np,1,2\n", "ratings need stimulus"),
        ("stimulus,rating\n", "no rows"),
    ],
)
def test_a_refusal_names_the_cell(read, text, message):
    with pytest.raises(cqm.CqmError, match=f"simulated.csv.*{message}"):
        read(text)


@pytest.mark.parametrize("method", ["pairs", "rating", "ranking"])
def test_exported_answers_come_back_the_same_and_still_simulated(tmp_path, method):
    names = ["=1+1", "007", "1.50", "-3 dB", "α, β"]
    study = studies.create_study(tmp_path / "s", swatches(names), method=method, simulated=True)
    answers = studies.simulate(study, dict.fromkeys(names, 0), observers=2).answers()
    write_csv(answers, tmp_path / "out.csv")
    assert ",=1+1" not in (tmp_path / "out.csv").read_text(encoding="utf-8-sig")
    kept = [*answers.columns[: 5 if method == "pairs" else 4], "trial", "simulated"]
    for source in (tmp_path / "out.csv", answers):
        pd.testing.assert_frame_equal(studies.read_answers(source)[kept], answers[kept])
