"""Small input files that tests make themselves."""

import subprocess

import nibabel
import numpy as np
from bed_reader import to_bed

import bigpen
from bigpen.engine.tasks import Engine
from bigpen.readers.genotypes.formats import GenotypeOptions, open_genotypes
from bigpen.readers.tables.covariates import read_covariate_files
from bigpen.readers.tables.outline import outline_table
from bigpen.storage.study import Study, decode_dosage

AFFINE = np.array([[2.0, 0, 0, -5], [0, 2, 0, -4], [0, 0, 3, -3], [0, 0, 0, 1]])
VCF_HEADER = """##fileformat=VCFv4.2
##contig=<ID=1,length=1000>
##contig=<ID=chr2,length=1000>
##contig=<ID=X>
##INFO=<ID=R2,Number=A,Type=Float,Description="">
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="">
##FORMAT=<ID=GP,Number=G,Type=Float,Description="">
##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">
"""


def plink2(*arguments):
    subprocess.run(
        ["plink2", "--threads", "1", "--memory", "1000", *map(str, arguments)],
        check=True,
        capture_output=True,
    )


def text(path, content):
    path.write_text(content, encoding="utf-8")
    return path


def table(path, header, rows):
    return text(path, "".join("\t".join(map(str, row)) + "\n" for row in [header, *rows]))


def bed(path, dosage, samples, *, chrom=None, pos=None, names=None, families=None):
    """`dosage` is variants × samples, and counts T against C."""
    n = len(dosage)
    properties = {
        "iid": samples,
        "fid": families or ["0"] * len(samples),
        "sid": names or [f"rs{i}" for i in range(n)],
        "chromosome": chrom or ["1"] * n,
        "bp_position": pos or [100 * (i + 1) for i in range(n)],
        "allele_1": ["T"] * n,
        "allele_2": ["C"] * n,
    }
    to_bed(path, np.array(dosage, float).T, properties, num_threads=1)
    return path


def vcf(path, samples, records):
    """Each record is CHROM POS ID REF ALT FORMAT and the calls, between spaces."""
    lines = [
        ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", *["FORMAT"] * bool(samples), *samples]
    ]
    lines += [[*cells[:5], ".", ".", ".", *cells[5:]] for cells in map(str.split, records)]
    return text(path, VCF_HEADER + "".join("\t".join(line) + "\n" for line in lines))


def volume(path, values, affine=AFFINE, kind=nibabel.Nifti1Image):
    nibabel.save(kind(np.asarray(values), affine), path)
    return path


def ingest(folder, **inputs):
    path = folder / "study.zarr"
    bigpen.ingest(path, client=Engine(), quiet=True, overwrite=True, **inputs)
    return Study(path)


def ingest_genotypes(folder, genotypes, samples=None, **options):
    """A study of the genotypes with one made-up trait."""
    samples = samples or open_genotypes(genotypes, folder / "scratch", GenotypeOptions()).samples.iid
    traits = table(folder / "trait.tsv", ["sample", "y"], [(name, 1) for name in samples])
    return ingest(folder, genotypes=genotypes, traits=traits, **options)


def ingest_traits(folder, samples, **inputs):
    """A study of the traits with one made-up variant."""
    return ingest(folder, genotypes=bed(folder / "one.bed", [[1] * len(samples)], samples), **inputs)


def dosage(study):
    return decode_dosage(study.read("call_dosage"))


def listed(study, name):
    return study.read(name).tolist()


def read_covariates(path, known=(), *, sample_column=None, columns=(), factors=(), codes=()):
    outline = outline_table(path, known, sample_column, codes=codes)
    return read_covariate_files([outline], columns, factors)[0]
