import pandas as pd

from bigpen.simulate._study import SIZES


def test_the_demo_compares_planted_with_found(tmp_path, command, monkeypatch, client):
    monkeypatch.setitem(SIZES, "demo", SIZES["tiny"])
    status, output, _ = command("demo", tmp_path, "--scheduler", client.scheduler.address)
    assert status == 0 and "Found 2 of 2 planted signals in simulated data" in output
    assert all(gene in output for gene in pd.read_csv(tmp_path / "files/truth.tsv", sep="\t")["gene"])
    assert (tmp_path / "results/report.html").is_file()


def test_info_describes_a_study_and_a_result(tiny_study, tiny_gwas, tmp_path, command):
    _, study, _ = command("info", tiny_study)
    assert all(
        part in study for part in ("study, complete", "variants: 1,500", "Covariates: age, sex, diagnosis")
    )
    assert "findings: 2" in command("info", tiny_gwas.path)[1]
    status, _, error = command("info", tmp_path)
    assert status == 2 and "not a bigpen study or result" in error
