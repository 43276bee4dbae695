"""Tables and wavelength lists as people save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_cqm as cqm
from napari_cqm.io.text.tables import csv_text, read_grid, read_table, spectrum_rows, write_csv
from tests.io.files import header_text

TABLE = {"name": ["Zoë", "a, b"], "count": [1, 20], "score": [0.5, -12.25]}
PLAIN = 'name,count,score\nZoë,1,0.5\n"a, b",20,-12.25\n'


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\r\r\n"),
        PLAIN.replace("\n", ",,\n,,,,\n\n"),
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("ë", "e\u0308\0\0"),
        f"Results,,\n\n{PLAIN}",
        f"Results, May\n# by hand\n{PLAIN}",
        "name;count;score\nZoë;1;0,5\na, b;20;−12,25",
        "sep=|\nname|count|score\nZoë|1|.5\na, b|20|-1.225E1",
        "Results\nname\tcount\tscore\n Zoë \t1\t0,5\na, b\t20\t-12,25\t\n",
        '"name", "count", "score"\n"Zoë", "1", "0,5"\n"a, b", "20", "-12,25"\n',
    ],
)
def test_forms_of_one_table(file, content):
    frame = read_table(file(content))
    assert frame.to_dict("list") == TABLE
    assert frame["count"].dtype == np.int64


def test_a_code_page_is_guessed_aloud(file):
    with pytest.warns(cqm.CqmWarning, match="cp1252"):
        assert read_table(file(PLAIN.encode("cp1252"))).to_dict("list") == TABLE


def test_codes_gaps_and_line_numbers(file):
    frame = read_table(file("id,Version,value,note\n\n007,1.10,,NA\n8,1.1,2,x\n"), text=["version"])
    assert frame.index.tolist() == [3, 4]
    assert frame[["id", "Version", "note"]].values.tolist() == [
        ["007", "1.10", "NA"],
        ["8", "1.1", "x"],
    ]
    np.testing.assert_array_equal(frame["value"], [np.nan, 2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b\nx;950\ny;1.050\n", "line 3: '1.050' could have a decimal mark"),
        ('a,b\nx,"1,234"\n', "line 2: '1,234' could have a decimal mark"),
        ("a;b\nx;1.5\ny;2,5\n", "line 3: '2,5' has another decimal mark"),
        ("a,b\nx,1\ny,2,5\nz,3\n", "line 3: 3 cells under 2"),
        ("a,b\nx,1,5\ny,2,5\n", "line 2: 3 cells under 2"),
        ('a,b\n"x,1\ny,2\n', "line 2: a quotation never ends"),
        ("a,a\n1,2\n", "two columns named 'a'"),
        ("1.5,2\n3,4\n", "header row"),
        ("\n,,\n", "empty"),
        (b"PK\x03\x04\x14\0\0\0\x08\0abc", "not a text file"),
    ],
)
def test_doubt_is_an_error(file, content, cause):
    with pytest.raises(cqm.CqmError, match=f"table.csv.*{cause}"):
        read_table(file(content))


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "-x", "@é", "'+"], "n": [-1.5, 1e-20, np.nan, 0.1]})
    assert csv_text(frame) == "'=name,n\n'=1+1,-1.5\n'-x,1e-20\n'@é,\n''+,0.1\n"
    write_csv(frame, tmp_path / "a.csv")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.csv").reset_index(drop=True), frame)
    with pytest.raises(cqm.CqmError, match="exists"):
        write_csv(frame, tmp_path / "a.csv", overwrite=False)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.text("a1=-'\",;|\t\n é#").map(str.strip), st.floats()), min_size=1))
def test_our_own_tables_come_back(tmp_path_factory, rows):
    frame = pd.DataFrame([(text, number, 1) for text, number in rows], columns=["t", "x", "n"])
    write_csv(frame, path := tmp_path_factory.mktemp("table") / "a.csv")
    back = read_table(path, text=["t"])
    assert back["t"].tolist() == frame["t"].tolist()
    numbers = [np.nan if cell == "" else float(cell) for cell in back["x"]]
    np.testing.assert_array_equal(numbers, frame["x"])


@pytest.mark.parametrize(
    "content",
    [
        "700.5\n450\n1050.25",
        "700,5\r\n450\r\n1050,25\r\n\r\n",
        "700.5, 450, 1050.25,",
        "700,5;450;1050,25",
        "700.5 450 1050.25",
        "Camera 2\n\uff17\uff10\uff10.5\n450\n1050.25",
        "wl = [700.5, 450, 1050.25];",
        "700.5 nm\n450nm\n1050.25 nm # the last",
        "# camera 2, 2024\n0.7005\n0.45\n1.05025",
        "Wellenlänge (µm)\n0,7005\n0,45\n1,05025".encode("cp1252"),
        "wavelength\n700.5\n450\n1050.25".encode("utf-16"),
        "Wavelength [Å]\n7005\n4500\n10502.5",
        "Wavelength,700.5,450,1050.25\nFWHM,5,6,7",
        "Filter set\nBand;FWHM (nm);Center (nm)\n1;5;700,5\n2;6;450\n3;7;1.050,25",
        "name,wavelength_um\nred,0.7005\nblue,0.45\nnir,1.05025",
        "0 700.5 5.5\n1 450 5.6\n2 1050.25 5.7",
        "1\t700.5\n2\t450\n3\t1050.25",
        "wavenumber\n" + "\n".join(str(1e7 / each) for each in (700.5, 450, 1050.25)),
        header_text(bands="3", wavelength="{0.7005, 0.45,\n1.05025}", wavelength_units="um"),
    ],
)
def test_forms_of_one_wavelength_list(file, content):
    np.testing.assert_allclose(cqm.read_wavelengths(file(content)), [700.5, 450, 1050.25])


def test_a_list_wrapped_over_lines(file):
    assert cqm.read_wavelengths(file("400, 410, 420,\n430, 440")).tolist() == [
        400,
        410,
        420,
        430,
        440,
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("400,5\n410,5\n", "decimal comma, or two"),
        ("400\t410\n420\t430\n", "which column"),
        ("400\n41O\n420\n", "line 2: .*'41O'"),
        ("4OO\n410\n420\n", "line 1: .*'4OO'"),
        ("wavelength\n#DIV/0!\n410\n420\n", "line 2: .*DIV"),
        ("wavelength\nabout 400\n410\n420\n", "line 2: .*about"),
        ("n/a,410,420,430", "line 1: .*n/a"),
        ("band,wavelength\n1,n/a\n2,410\n3,420\n", "line 2: .*n/a"),
        ("400\n-410\n", "line 2: .*above 0"),
        ("1\n2\n3\n", "band numbers"),
        ("400 nm\n0.5 um\n", "mixes units"),
        ("some words\n", "no wavelengths"),
    ],
)
def test_a_doubtful_list_is_an_error(file, content, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.read_wavelengths(file(content))


def test_a_file_stands_for_its_wavelengths(file):
    cube = cqm.as_cube(np.zeros((3, 4, 5)), wavelengths=file("400\n410\n430"))
    assert cube.wavelengths.tolist() == [400, 410, 430]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "Размытие шум исходное изображение сжатие образец№1 наблюдатель оценка"),
        ("cp1253", "θόρυβος θόλωση αρχική εικόνα συμπίεση δείγμα παρατηρητής"),
        ("cp932", "ぼかし画像 原画像 ノイズ 圧縮★ 観察者 評価 とても良い"),
        ("gbk", "模糊图像 原始图像 噪声 压缩→ 观察者 评价 非常好 我们的方法"),
        ("cp949", "흐린영상 원본 잡음 압축 관찰자 평가 매우좋음 우리의방법"),
        ("cp1252", "unschärfe größe qualité señal 5µm 20°C"),
    ],
)
def test_a_few_words_settle_a_common_code_page(file, encoding, words):
    content = "name,value\n" + "".join(f"{word},1\n" for word in words.split())
    with pytest.warns(cqm.CqmWarning, match="not Unicode"):
        assert read_table(file(content.encode(encoding)))["name"].tolist() == words.split()


@pytest.mark.parametrize("cell", ["55O", "n/a", "", "#N/A", "S50"])
@pytest.mark.parametrize("line", [2, 4, 7])
def test_a_broken_wavelength_is_named_by_its_line(tmp_path, cell, line):
    rows = ["wavelength,value", *(f"{nm},0.9" for nm in range(450, 701, 50))]
    rows[line - 1] = f"{cell},0.9"
    (file := tmp_path / "a.csv").write_text("\n".join(rows))
    for read in (cqm.read_wavelengths, lambda path: spectrum_rows(read_grid(path), "a value")):
        with pytest.raises(cqm.CqmError, match=f"line {line}:"):
            read(file)


def test_titles_comments_and_footers_are_not_broken_rows(tmp_path):
    text = "Serial,12345\n400,0.9\n# second scan\n\n500,0.8,ok\nMean,0.85\n"
    (file := tmp_path / "a.csv").write_text(text)
    assert [row.line for row in spectrum_rows(read_grid(file), "a value")] == [2, 5]


def test_swapped_and_empty_columns_of_a_spectrum(tmp_path):
    (file := tmp_path / "a.csv").write_text(",value,,Wavelength\n,0.9,,400\n,0.8,,500\n")
    rows = spectrum_rows(read_grid(file), "a value")
    assert [row.cells for row in rows] == [["400", "0.9"], ["500", "0.8"]]


def test_an_empty_line_is_a_blank_cell_only_where_a_wavelength_is_missing(tmp_path):
    (file := tmp_path / "a.txt").write_text("400\n410\n\n420\n430\n440\n")
    assert len(cqm.read_wavelengths(file)) == 5
    file.write_text("400\n410\n\n430\n440\n450\n")
    with pytest.raises(cqm.CqmError, match="line 3"):
        cqm.read_wavelengths(file)
