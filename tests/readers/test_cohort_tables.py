"""Tables in the shapes that cohorts hand out: which column holds the ids, header rows, and gaps."""

import logging

import numpy as np
import pytest

from bigpen import DataWarning, InputError
from bigpen.readers.tables.covariates import join_sample_tables, typed_column
from bigpen.readers.tables.matrix import read_trait_table
from bigpen.readers.tables.outline import outline_table
from tests.readers import made
from tests.readers.made import listed, read_covariates, text

nan = np.nan
NUMBERS = [str(number) for number in range(3, 63, 3)]
NAMES = [f"{number:0>3}_S_{number:0>4}" for number in NUMBERS]
AGES = [60.5 + row for row in range(20)]
COLUMNS = {
    "RID": NUMBERS,
    "PTID": NAMES,
    "ID": [str(number) for number in range(40, 20, -1)],
    "row": [str(number) for number in range(1, 21)],
    "father_id": NAMES[::-1],
    "scan_no": NUMBERS[::-1],
    "PHASE": ["GO"] * 20,
    "AGE": AGES,
}
ABC = {"a", "b", "c"}


def cohort(folder, header):
    rows = zip(*(COLUMNS[name] for name in header.split()), strict=True)
    return made.table(folder / "demog.tsv", header.split(), rows)


@pytest.mark.parametrize(
    ("header", "known"),
    [
        ("PHASE PTID RID AGE", NUMBERS),
        ("PHASE PTID RID AGE ID", NAMES),
        ("father_id PTID AGE", NAMES),
        ("row RID AGE", NUMBERS),
    ],
)
def test_the_id_column_is_the_one_that_matches(tmp_path, header, known):
    found = read_covariates(cohort(tmp_path, header), set(known), columns=["AGE"])
    assert (found.samples.iid, found.values.tolist()) == (known, [AGES])


def test_a_row_number_named_id_never_takes_the_place_of_the_ids(tmp_path):
    known = {*NUMBERS, *COLUMNS["ID"]}
    with pytest.raises(InputError, match=r"both 'ID' \(20 known ids\) and 'RID' \(20 known ids\)"):
        read_covariates(cohort(tmp_path, "PHASE RID AGE ID"), known)
    found = read_covariates(tmp_path / "demog.tsv", known, sample_column="RID", columns=["AGE"])
    assert found.samples.iid == NUMBERS


def test_each_files_id_column_is_told_and_an_unknown_one_is_refused(tmp_path, caplog):
    caplog.set_level(logging.INFO, "bigpen")
    traits = cohort(tmp_path, "PHASE RID AGE")
    study = made.ingest_traits(tmp_path, NUMBERS, traits=traits)
    assert "demog.tsv: the sample ids are in the column 'RID'" in caplog.text
    assert study.record["sample_columns"] == {str(traits): "the column 'RID'"}
    assert listed(study, "trait_id") == ["AGE"] and "'PHASE'" in study.notes[0]
    with pytest.raises(InputError, match="--sample-column subject is a column of no table"):
        made.ingest_traits(tmp_path, NUMBERS, traits=traits, sample_column="subject")


def test_ids_that_r_altered_are_shown_from_the_header(tmp_path):
    path = text(tmp_path / "t.tsv", "gene\tC.1\tC.2\nG1\t1\t2\n")
    with pytest.raises(InputError, match=r"'C\.1', 'C\.2' in its header, against 'C-1'"):
        made.ingest_traits(tmp_path, ["C-1", "C-2"], traits=path)


@pytest.mark.parametrize(("ours", "theirs"), [("", "sub-"), ("sub-", "")])
def test_the_bids_prefix_is_bridged_and_counted(tmp_path, ours, theirs):
    path = text(tmp_path / "t.tsv", f"participant_id\ty\n{theirs}02\t2\n{theirs}01\t1\n")
    study = made.ingest_traits(tmp_path, [f"{ours}01", f"{ours}02"], traits=path)
    assert (listed(study, "sample_id"), listed(study, "trait_value")) == (
        [f"{ours}01", f"{ours}02"],
        [[1, 2]],
    )
    assert study.record["counts"]["ids_joined_across_the_bids_prefix"] == 2


def test_several_covariate_files_are_one(tmp_path):
    clinical = text(tmp_path / "c.tsv", "IID\tage\tsex\na\t60\tF\nb\t70\tM\nc\t80\tF\n")
    components = text(tmp_path / "pca.eigenvec", "#FID\tIID\tPC1\tage\nb\tb\t0.2\t70.0\na\ta\t0.1\t60\n")
    inputs = {
        "traits": text(tmp_path / "t.csv", "id,y\na,1\nb,2\nc,3\n"),
        "covariates": [clinical, components],
    }
    study = made.ingest_traits(tmp_path, ["a", "b", "c"], **inputs)
    assert listed(study, "covariate_id") == ["age", "sex", "PC1"]
    np.testing.assert_array_equal(study.read("covariate_value"), [[60, 70], [nan, nan], [0.1, 0.2]])
    joined = join_sample_tables([clinical, components], ABC)
    assert typed_column(joined, joined.column("PC1")).tolist() == [0.1, 0.2]
    text(components, "IID\tage\na\t61\nb\t70\n")
    with pytest.raises(InputError, match="both have a covariate 'age', with different values"):
        made.ingest_traits(tmp_path, ["a", "b", "c"], **inputs)


BODY = "a\t61\tF\nb\t62.5\tM\nc\t63\tF\n"
HEADERS = {
    "described": '"subjectkey"\t"age"\t"sex"\n"The key of the person"\t"Age in months"\t"Sex at birth"\n',
    "units": "subjectkey\tage\tsex\n\tyears\t\n",
    "typed": "sample\tage\tsex\n#q2:types\tnumeric\tcategorical\n",
    "repeated": "barcode\tage\tsex\nbarcode\tage_at_diagnosis\tgender\n"
    "CDE_ID:2003301\tCDE_ID:2006657\tCDE_ID:22\n",
    "commented": "#Patient\tAge\tSex\n#The patient\tAge then\tSex\n#STRING\tNUMBER\tSTRING\n#1\t1\t1\n"
    "PATIENT_ID\tage\tsex\n",
}


@pytest.mark.parametrize("kind", HEADERS)
def test_further_header_rows_are_skipped_and_logged(tmp_path, caplog, kind):
    caplog.set_level(logging.INFO, "bigpen")
    found = read_covariates(text(tmp_path / "c.txt", HEADERS[kind] + BODY), ABC)
    assert (found.samples.iid, found.names) == (["a", "b", "c"], ["age", "sex"])
    assert (found.values[0].tolist(), found.levels[1].tolist()) == ([61, 62.5, 63], ["F", "M", "F"])
    assert "skipped" in caplog.text


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("ID_1 ID_2 missing age site\n0 0 0 C D\nb a 0 61 2\na b 0 62 1\n", ["age", "site"]),
        ("ID_1 ID_2 age\nb a 61\na b 62\n", ["age"]),
    ],
)
def test_oxford_sample_files(tmp_path, content, names):
    found = read_covariates(text(tmp_path / "c.sample", content), ABC)
    assert (found.samples.iid, found.names, found.values[0].tolist()) == (["a", "b"], names, [61, 62])
    assert found.levels[1:].tolist() == [["2", "1"]][: len(names) - 1]


@pytest.mark.parametrize("code", ["-1", "-4", "-818", "999"])
def test_a_numeric_code_gets_a_warning_until_it_is_declared(tmp_path, code):
    path = text(tmp_path / "c.csv", f"id,years\na,12\nb,{code}.0\nc,16\n")
    with pytest.warns(DataWarning, match=f"'years'.*--missing-codes={code}"):
        assert read_covariates(path, ABC).values[0, 1] == float(code)
    np.testing.assert_array_equal(read_covariates(path, ABC, codes=[code]).values, [[12, nan, 16]])


def test_a_scale_through_zero_gets_no_warning(tmp_path):
    found = read_covariates(text(tmp_path / "c.csv", "id,side,z\na,-1,-1\nb,0,-0.4\nc,1,2.2\n"), ABC)
    assert found.values[:, 0].tolist() == [-1, -1]


@pytest.mark.parametrize("word", ["[Not Available]", "[Unknown]", "[Completed]", "<not given>"])
def test_bracketed_words_never_make_a_factor(tmp_path, word):
    found = read_covariates(text(tmp_path / "c.csv", f"id,age\na,{word}\nb,{word}\nc,50\n"), ABC)
    np.testing.assert_array_equal(found.values, [[nan, nan, 50]])


def test_a_plain_word_for_missing_stops_until_it_is_declared(tmp_path):
    path = text(tmp_path / "c.csv", "id,age,dx\na,unknown,unknown\nb,unknown,AD\nc,50,[Not Available]\n")
    with pytest.raises(InputError, match="--missing-codes"):
        read_covariates(path, ABC)
    found = read_covariates(path, ABC, codes=["unknown"])
    np.testing.assert_equal((found.values[0], found.levels[1].tolist()), ([nan, nan, 50], ["", "AD", ""]))


@pytest.mark.parametrize("form", ["0{}.01.2019", "2019-01-0{}", "1/{}/19", "{}.1.19", "2019.01.0{}"])
def test_dates_are_text_in_every_spelling(tmp_path, form):
    dates = [form.format(day) for day in (3, 4)]
    path = made.table(tmp_path / "c.tsv", ["id", "when", "y"], zip("ab", dates, (1, 2), strict=True))
    assert read_covariates(path, ABC).levels[0].tolist() == dates
    assert read_trait_table(outline_table(path, ABC), tmp_path / "spill").text == ["when"]


def test_trait_columns_choose(tmp_path):
    path = text(tmp_path / "t.csv", "id,lh_a,note,rh_a,lh_b\na,1,fine,2,3\nb,4,moved,5,6\n")
    study = made.ingest_traits(tmp_path, ["a", "b"], traits=path, trait_columns="lh_*")
    assert (listed(study, "trait_id"), listed(study, "trait_value")) == (["lh_a", "lh_b"], [[1, 4], [3, 6]])
    for wanted, message in (
        ("lh_a,note", "'fine' is not a number"),
        ("lh_a,lh_c", "no table has a trait 'lh_c'"),
    ):
        with pytest.raises(InputError, match=message):
            made.ingest_traits(tmp_path, ["a", "b"], traits=path, trait_columns=wanted)
