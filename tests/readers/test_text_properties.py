"""Whatever a text file holds, a reader returns or raises InputError; and a written table reads back."""

import csv
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bigpen import InputError
from bigpen.errors import DataWarning
from bigpen.readers.genes import read_genes
from bigpen.readers.genotypes.base import GenotypeOptions
from bigpen.readers.genotypes.bgen import _read_sample_file
from bigpen.readers.genotypes.plink import _read_samples, _read_variants
from bigpen.readers.genotypes.table import GenotypeTable
from bigpen.readers.images.labels import read_labels
from bigpen.readers.images.scans import read_scan_list
from bigpen.readers.tables.matrix import read_traits
from bigpen.readers.tables.regions import read_sets
from bigpen.readers.tables.samples import listed_samples
from bigpen.readers.tables.table import read_table
from tests.readers.made import read_covariates, text
from tests.readers.test_genes import FORMATS, LABELS

ROUNDS = 60
DOSAGES, PLACES = "sample,m1,m2\na,0,1\nb,2,NA\n", "variant,chrom,pos,ref,alt\nm1,1,5,A,C\nm2,X,9,G,T\n"


def dosage_table(path, places):
    return GenotypeTable(path, path.parent, GenotypeOptions(places)).survey(0, np.arange(1))


READERS = [
    *((name, content, lambda path: read_genes(path, {})) for name, content in FORMATS.items()),
    *((name, content, read_labels) for name, content in LABELS.items()),
    ("c.csv", 'FID,IID,age,sex\nf,a,1.5,"F"\nf,b,NA,M\n', lambda path: read_covariates(path, {"a", "b"})),
    ("turned.csv", "id;a;b\nage;1,5;2\nsex;F;M\n", lambda path: read_covariates(path, {"a", "b"})),
    (
        "t.bed",
        "#chr\tstart\tend\tid\ta\n1\t1\t2\tg\t3\n",
        lambda path: read_traits(path, path.parent / "s", {"a"}),
    ),
    ("g.csv", DOSAGES, lambda path: dosage_table(path, text(path.parent / "p", PLACES))),
    ("p.csv", PLACES, lambda path: dosage_table(text(path.parent / "g", DOSAGES), path)),
    ("scans.tsv", "sample\tpath\na\tscans.tsv\nb\tNA\n", read_scan_list),
    ("sets.gmt", "A\tx\ta\tb\nB\tx\tb\n", read_sets),
    ("regions.csv", "trait,region\na,A\nb,A\n", read_sets),
    ("keep.txt", "FID IID\nf a\nf b\n", lambda path: listed_samples(path, ["a", "b"])),
    ("x.fam", "f a 0 0 1 -9\nf b 0 0 2 -9\n", _read_samples),
    ("x.psam", "#IID\tSEX\na\t1\nb\t2\n", _read_samples),
    ("x.bim", "1 rs1 0 5 A C\nX rs2 0 9 G T\n", _read_variants),
    ("x.pvar", "##x\n#CHROM\tPOS\tID\tREF\tALT\n1\t5\trs1\tA\tC,G\n", _read_variants),
    ("x.sample", "ID_1 ID_2 missing\n0 0 0\nf a 0\n", _read_sample_file),
]
PIECES = [
    *(
        piece.encode()
        for piece in [
            *'\t\n\r,;|" #.-+0_=/<²٣é\0\ufeff\u2028',
            "",
            "NA",
            "inf",
            "1e999",
            "9" * 30,
            "x" * 300,
            "##",
            "sep=\n",
        ]
    ),
    *(b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"\x81", b"\xe9"),
]


def damaged(content, rng):
    for _ in range(rng.integers(1, 5)):
        start = rng.integers(len(content) + 1) * (rng.random() > 0.1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 10, 1000])
        content = content[:start] + PIECES[rng.integers(len(PIECES))] + content[stop:]
    return content


@pytest.mark.parametrize(("name", "content", "reader"), READERS, ids=[name for name, _, _ in READERS])
def test_a_damaged_file_is_read_or_refused(tmp_path, name, content, reader):
    path, rng, refused = text(tmp_path / name, content), np.random.default_rng(0), 0
    reader(path)
    for _ in range(ROUNDS):
        path.write_bytes(damaged(content.encode(), rng))
        with warnings.catch_warnings(action="ignore", category=DataWarning), suppress(InputError):
            refused += 1
            reader(path)
            refused -= 1
    assert refused > 0


CELL = st.text("ab1 ,;|\t\"'é中.=<", min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
@given(
    rows=st.lists(st.tuples(CELL, CELL, st.floats(allow_nan=False)), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_reads_back(tmp_path, rows, delimiter, quoting, encoding):
    with (tmp_path / "t.csv").open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("sample", "word", "x"), *rows])
    table = read_table(tmp_path / "t.csv", ["sample"])
    assert table.cells[:, :2].tolist() == [list(row[:2]) for row in rows]
    assert table.numbers([2])[:, 0].tolist() == [row[2] for row in rows]
