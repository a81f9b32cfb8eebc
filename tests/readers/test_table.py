import bz2
import gzip
import lzma

import numpy as np
import openpyxl
import pytest
import zstandard

from bigpen import InputError
from bigpen.errors import DataWarning
from bigpen.readers.genes import read_genes
from bigpen.readers.images.scans import read_scan_list
from bigpen.readers.tables import table as table_module
from bigpen.readers.tables.matrix import read_traits
from bigpen.readers.tables.regions import read_sets
from bigpen.readers.tables.table import read_table
from tests.readers.made import read_covariates, text

KNOWN = {"007", "1e5", "NA"}


def covariates(path):
    found = read_covariates(path, KNOWN)
    return (
        found.samples.iid,
        [name.lower() for name in found.names],
        found.values.tolist(),
        found.levels.tolist(),
    )


def traits(path):
    matrix, samples, names = read_traits(path, path.parent / "spill", KNOWN)
    values = matrix.read(np.arange(len(names)), np.arange(len(samples.iid)))
    return samples.iid, [name.lower() for name in names], values.tolist()


def scans(path):
    for name in ("a.nii", "é b.nii"):
        (path.parent / name).touch()
    found = read_scan_list(path)
    return found.samples.iid, [scan["path"].name for scan in found.scans]


nan = np.nan
TABLES = {
    "covariates": (
        covariates,
        [
            ["sample", "age", "site"],
            ["007", 71.25, "Zürich"],
            ["1e5", "NA", "São Paulo"],
            ["NA", -1.125, "Zürich"],
        ],
        (
            ["007", "1e5", "NA"],
            ["age", "site"],
            [[71.25, nan, -1.125], [nan] * 3],
            [[""] * 3, ["Zürich", "São Paulo", "Zürich"]],
        ),
    ),
    "traits": (
        traits,
        [["sample", "a", "b"], ["007", 0.5, 1500.25], ["1e5", 1.125, "NA"]],
        (["007", "1e5"], ["a", "b"], [[0.5, 1.125], [1500.25, nan]]),
    ),
    "scans": (
        scans,
        [["sample", "path"], ["007", "a.nii"], ["NA", "é b.nii"]],
        (["007", "NA"], ["a.nii", "é b.nii"]),
    ),
    "regions": (
        read_sets,
        [["trait", "region"], ["a", "Région 1"], ["b", "Région 1"], ["b", "R2"]],
        {"Région 1": ["a", "b"], "R2": ["b"]},
    ),
    "genes": (
        lambda path: [tuple(gene) for gene in read_genes(path, {})],
        [["gene", "chrom", "start", "end"], ["APOE", 19, 45409039, 45412650], ["XIST", "X", 10, 20]],
        [("APOE", "19", 45409039, 45412650), ("XIST", "X", 10, 20)],
    ),
}


def joined(rows, delimiter=",", cell=str, end="\n"):
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def comma(value):
    return str(value).replace(".", ",") if isinstance(value, float) else str(value)


def workbook(rows, path):
    book = openpyxl.Workbook()
    for row in [["Exported table"], [], *rows]:
        book.active.append(row)
    book.save(path)


SAVED = {
    "clean": lambda rows: joined(rows).encode(),
    "byte-order mark": lambda rows: joined(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: joined(rows, "\t", end="\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: joined(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: joined(rows, end="\r\n").encode("cp1252"),
    "old Mac": lambda rows: joined(rows, end="\r").encode(),
    "separate accents": lambda rows: joined(rows).replace("é", "e\u0301").replace("ü", "u\u0308").encode(),
    "semicolons": lambda rows: joined(rows, ";", comma).encode(),
    "declared": lambda rows: ("sep=;\n" + joined(rows, ";", comma)).encode(),
    "tabs and decimal commas": lambda rows: joined(rows, "\t", comma).encode(),
    "quoted decimal commas": lambda rows: joined(rows, ",", lambda value: f'"{comma(value)}"').encode(),
    "spaces": lambda rows: joined(
        rows, "   ", lambda value: f'"{value}"' if " " in str(value) else str(value)
    ).encode(),
    "padded": lambda rows: joined(rows, " , ").encode(),
    "title": lambda rows: ("Exported on 1 May 2024\n\n" + joined(rows)).encode(),
    "padded title": lambda rows: ("Table 1" + "," * (len(rows[0]) - 1) + "\n" + joined(rows)).encode(),
    "comments": lambda rows: ("# made by a script, on Monday\n" + joined(rows) + "# the end\n").encode(),
    "blank rows": lambda rows: joined(rows, end="\n,,\n\n").encode(),
    "trailing commas": lambda rows: joined(rows, end=",,\n").encode(),
    "header case": lambda rows: joined([[name.upper() for name in rows[0]], *rows[1:]]).encode(),
    "gzip": lambda rows: gzip.compress(joined(rows).encode()),
    "bzip2": lambda rows: bz2.compress(joined(rows).encode()),
    "xz": lambda rows: lzma.compress(joined(rows).encode()),
    "zstd": lambda rows: zstandard.compress(joined(rows).encode()),
    "xlsx": None,
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, kind, way):
    reader, rows, expected = TABLES[kind]
    path = tmp_path / "table.xlsx" if way == "xlsx" else tmp_path / "table.csv"
    workbook(rows, path) if way == "xlsx" else path.write_bytes(SAVED[way](rows))
    np.testing.assert_equal(reader(path), expected)


def test_every_spelling_of_missing_is_missing(tmp_path):
    found = read_covariates(text(tmp_path / "c.csv", "id,x,f\na,NA,NA\nb,NaN,u\nc,.,.\nd,,\ne,2,None\n"))
    np.testing.assert_equal(found.values[0], [nan, nan, nan, nan, 2])
    assert found.levels[1].tolist() == ["", "u", "", "", "None"]


@pytest.mark.parametrize("reader", [covariates, traits])
@pytest.mark.parametrize("word", ["unknown", "1_2", "12%", '"1,234"', '"1,234.5"'])
def test_a_stray_word_is_an_error_with_its_place(tmp_path, reader, word):
    with pytest.raises(InputError, match=r"c\.csv, line 4, column 'age'"):
        reader(text(tmp_path / "c.csv", f"sample,age\n007,1\n\n1e5,{word}\nNA,3\n"))


def test_formatted_numbers_never_become_a_factor(tmp_path):
    with pytest.raises(InputError, match=r"'1\.500,25' is not a number"):
        covariates(text(tmp_path / "c.csv", "sample;icv\n007;1.500,25\n1e5;1.400,5\n"))
    with pytest.raises(InputError, match="a decimal or a thousands mark"):
        covariates(text(tmp_path / "c.csv", "sample;age;icv\n007;1,5;1.500\n1e5;2;1.400\n"))


@pytest.mark.parametrize("reader", [covariates, traits])
def test_minus_nine_is_kept_with_a_warning(tmp_path, reader):
    with pytest.warns(DataWarning, match="-9 in 1 cell"):
        assert reader(text(tmp_path / "c.csv", "sample,x\n007,-9\n1e5,2\n"))[2] == [[-9, 2]]


def test_levels_that_look_alike_get_a_warning(tmp_path):
    with pytest.warns(DataWarning, match="'CN' and 'cn'"):
        covariates(text(tmp_path / "c.csv", "sample,dx\n007,CN\n1e5,cn\n"))


def test_columns_and_factors_can_be_chosen(tmp_path):
    path = text(tmp_path / "c.csv", ",id,scan,site,notes\n0,1,007,3,4\n1,2,1e5,1,oops\n")
    found = read_covariates(path, sample_column="scan", columns=["site"], factors=["site"])
    assert (found.samples.iid, found.names, found.levels.tolist()) == (["007", "1e5"], ["site"], [["3", "1"]])


def test_samples_as_columns_are_recognised_from_their_ids(tmp_path):
    path = text(tmp_path / "c.tsv", "id\t1e5\t007\nage\t60\t70\nsex\tF\tM\n")
    np.testing.assert_equal(
        covariates(path), (["1e5", "007"], ["age", "sex"], [[60, 70], [nan, nan]], [["", ""], ["F", "M"]])
    )
    assert traits(text(path, "gene\t1e5\t007\na\t1\t2\nb\t3\t4\n")) == (
        ["1e5", "007"],
        ["a", "b"],
        [[1, 2], [3, 4]],
    )
    with pytest.raises(InputError, match="line 3, column 'NA': 'x'"):
        covariates(text(path, "id\t1e5\t007\tNA\na\t1\t2\t3\nb\t1\t2\tx\n"))


@pytest.mark.parametrize("extra", [("", ""), ("\tgid\tstrand", "\tg\t+")])
def test_qtl_bed(tmp_path, extra):
    path = text(
        tmp_path / "t.bed", f"#chr\tstart\tend\tpid{extra[0]}\t007\tNA\nchr1\t9\t10\tg1{extra[1]}\t1.5\t2\n"
    )
    assert traits(path) == (["007", "NA"], ["g1"], [[1.5, 2]])


def test_row_names_of_r(tmp_path):
    assert traits(text(tmp_path / "t.txt", '"a" "b"\n"007" 1 2\n"NA" 3 4\n')) == (
        ["007", "NA"],
        ["a", "b"],
        [[1, 3], [2, 4]],
    )


def test_blocks_join_up(tmp_path, monkeypatch):
    monkeypatch.setattr(table_module, "_BLOCK_CELLS", 16 * 7)
    values = np.random.default_rng(0).normal(size=(1100, 2))
    path = text(
        tmp_path / "t.csv",
        joined([["sample", "a", "b"], *([f"s{i}", *v] for i, v in enumerate(values.tolist()))]),
    )
    assert traits(path)[2] == values.T.tolist()
    assert read_table(path).lines.tolist() == list(range(2, 1102))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"sample,a\n", "no rows of data"),
        (b"sample,a,b\n007,1,2\n1e5,3\n", "line 3, has 2 cell"),
        (b"sample,a\n007,1\n1e5,3,4\nNA,1\n", "line 3, has 3 cell"),
        (b"sample,a,a\n007,1,2\n", "names 'a' more than once"),
        (b"sample,a\n,1\n", "line 2, column 'sample', is empty"),
        (b'sample,a\n"007,1\n1e5,2\n', "line 2, opens a quote"),
        (b"007,1\n1e5,2\n", "no header"),
        (b"x,007,b\n1e5,1,2\n", "both in its header and down its side"),
        (b"sample,a\n007,\0\n", "binary data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as .xlsx"),
        ("sample,a\n007,Москва\n".encode("cp1251"), "Save it as UTF-8"),
        (gzip.compress(b"sample,a\n007,1\n" * 9, mtime=0)[:-9], "truncated"),
    ],
)
@pytest.mark.parametrize("reader", [covariates, traits])
def test_a_faulty_table_is_refused_by_name(tmp_path, reader, content, message):
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        reader(tmp_path / "bad.csv")
    assert "bad.csv" in str(caught.value)


def test_plink_covariates_without_a_header_are_refused(tmp_path):
    with pytest.raises(InputError, match="no header"):
        read_covariates(text(tmp_path / "c.txt", "f a 1\nf b 2\n"), {"a", "b", "f_a", "f_b"})
