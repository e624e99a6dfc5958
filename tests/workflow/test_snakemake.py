"""The workflow is an ordinary one: it can be a module, and Snakemake's own flags do what they say."""

import re
import shutil

import pytest
from support import ROOT, command, planned_jobs, rules_run, run_steps, small_config, store_of, write_config

from cmilc_hpc import open_results
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.lock import locked

PARENT = """
configfile: "parent.yaml"

module cmilc:
    snakefile: {snakefile!r}
    config: config["cmilc"]

use rule * from cmilc as cmilc_*

rule paper:
    default_target: True
    input: rules.cmilc_summary.output.table
    output: "paper.txt"
    params: title=config["title"]
    shell: "(echo {{params.title}}; cat {{input}}) > {{output}}"
"""


def snakemake(folder, *options, status=0):
    result = command("snakemake", "--cores", "2", *options, cwd=folder)
    assert result.returncode == status, result.stdout
    assert "Traceback" not in result.stdout
    return result.stdout


def ours(folder, config, *options, **expected):
    write_config(folder, config)
    return snakemake(folder, *options, "-s", ROOT / "Snakefile", "--configfile", "config.yaml", **expected)


@pytest.fixture
def config(tmp_path):
    return small_config(tmp_path, sky={"nside": 16}, needlets={"peaks": [0]})


@pytest.mark.slow
def test_as_a_module_it_takes_the_parents_config_and_leaves_its_settings_alone(config, tmp_path):
    (tmp_path / "Snakefile").write_text(PARENT.format(snakefile=str(ROOT / "Snakefile")))
    parent = {"title": "first", "cmilc": config | {"outdir": "cleaned"}}

    def run(**changes):
        parent.update(changes)
        write_config(tmp_path, parent, "parent.yaml")
        return rules_run(snakemake(tmp_path))

    with locked(tmp_path / "cleaned"):  # It takes no lock of its own.
        assert run()["cmilc_transform"] == 6
    assert "small,0,cMILC03" in (tmp_path / "paper.txt").read_text()
    assert run(title="second") == {"paper": 1}, "the parent's `params` trigger holds, and does not rerun our rules"
    assert run(cmilc=parent["cmilc"] | {"a_lens": [0.25]}) == {"cmilc_likelihood": 1, "cmilc_summary": 1, "paper": 1}
    assert re.match(r"second\n.*\nsmall,0,NILC,0.25,", (tmp_path / "paper.txt").read_text())


@pytest.mark.slow
def test_a_modules_prefix_is_refused_with_the_cure(config, tmp_path):
    text = PARENT.format(snakefile=str(ROOT / "Snakefile")).replace("    config:", '    prefix: "sub"\n    config:')
    (tmp_path / "Snakefile").write_text(text)
    write_config(tmp_path, {"title": "x", "cmilc": config}, "parent.yaml")
    assert "Set `outdir`" in snakemake(tmp_path, "-n", status=2)


@pytest.mark.slow
def test_a_configfile_line_is_followed(config, tmp_path):
    write_config(tmp_path, config)
    (tmp_path / "Snakefile").write_text(f'configfile: "config.yaml"\ninclude: "{ROOT}/Snakefile"\n')
    assert rules_run(snakemake(tmp_path, "all", "-n"))["transform"] == 6


@pytest.mark.slow
def test_a_configfile_means_what_it_does_to_cmilc_run(config, tmp_path):
    text = write_config(tmp_path, config).read_text()
    (tmp_path / "config.yaml").write_text(text.replace("realisations: 1", "realisations: 010") + "outdir: 2026-01-02\n")
    flags = "-s", ROOT / "Snakefile", "--configfile", "config.yaml", "--config", "lmax=30"
    output = snakemake(tmp_path, "summary", *flags)
    config["datasets"]["small"]["realisations"] = 10
    assert store_of(config | {"lmax": 30}, tmp_path / "2026-01-02").is_current(Job("summary"))
    assert "2026-01-02/summary.csv" in output


@pytest.mark.slow
def test_report_and_delete_all_output(config, tmp_path, blank_figures):
    config["datasets"]["many"] = config["datasets"]["small"] | {"realisations": 4, "sky": {"nside": 16, "splits": True}}
    ours(tmp_path, config, "summary")
    run_steps(config, tmp_path / "results", "report")
    ours(tmp_path, config, "--report", "snakemake.html")
    assert "summary.csv" in (tmp_path / "snakemake.html").read_text()

    drawn = (tmp_path / "results/many/0000/maps/NILC.fits").read_bytes()
    assert rules_run(ours(tmp_path, config, "--forcerun", "ensemble_map")) == {"ensemble_map": 2, "all": 1}
    assert (tmp_path / "results/many/0000/maps/NILC.fits").read_bytes() == drawn

    ours(tmp_path, config, "--delete-all-output")
    left = {str(path.relative_to(tmp_path / "results")) for path in (tmp_path / "results").rglob("*.*")}
    checkpoints = {f"many/ensemble/000{n}.h5" for n in (1, 2, 3)} | {
        f"many/0000/spectra/{m}.h5" for m in config["methods"]
    }
    assert {path for path in left if not path.startswith(("logs/", ".cmilc"))} == checkpoints


@pytest.mark.slow
def test_pdfs_are_made_on_request_and_last_as_long_as_their_results(config, tmp_path, blank_figures):
    config["methods"], outdir = ["NILC"], tmp_path / "results"
    run_steps(config, outdir, "report")
    page = (outdir / "report.html").read_text()
    assert not list(outdir.rglob("*.pdf")) and '.pdf"' not in page and "cmilc run CONFIG figures" in page
    assert rules_run(ours(tmp_path, config, "-n", "results/figures"))["report"] == 1
    assert rules_run(ours(tmp_path, config, "figures"))["report"] == 1
    assert open_results(outdir).figures["small/r"].read_bytes().startswith(b"%PDF")
    assert 'href="figures/small/r.pdf"' in (outdir / "report.html").read_text()
    for asked in (False, True):
        assert store_of(config | {"outputs": {"pdf_figures": asked}}, outdir).is_current(Job("report"))
    assert "PDFs are removed" in ours(tmp_path, config | {"a_lens": [0.5]})
    assert not list(outdir.rglob("*.pdf"))


@pytest.mark.slow
def test_the_users_own_figures_outlive_a_new_report(config, tmp_path, blank_figures):
    config["methods"] = ["NILC"]
    run_steps(config, tmp_path / "results", "report")
    (tmp_path / "results/figures/small/mine.pdf").write_text("mine")
    assert rules_run(ours(tmp_path, config | {"a_lens": [0.5]}))["report"] == 1
    assert (tmp_path / "results/figures/small/mine.pdf").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--touch"],
        ["--rerun-triggers", "code"],
        ["--workflow-profile", "none", "--scheduler", "ilp"],
        ["--consider-ancient", "likelihood=stale", "summary=stale"],
        ["--allowed-rules", "summary"],
    ],
    ids=lambda flags: flags[0],
)
def test_no_flag_passes_a_stale_result_as_current(config, flags, tmp_path):
    run_steps(config, tmp_path / "results")
    config["a_lens"] = [0.25]
    write_config(tmp_path, config)
    output = command("cmilc", "run", "config.yaml", "summary", *flags, cwd=tmp_path).stdout
    if {row["a_lens"] for row in read_summary(tmp_path / "results/summary.csv")} != {0.25}:
        assert "a_lens 1" not in output
        assert "out of date" in output or "not complete" in output
        assert {job.rule_name for job in planned_jobs(config, tmp_path / "results")} == {"likelihood", "summary"}


@pytest.mark.slow
def test_forcing_a_rule_takes_what_follows_with_it(config, tmp_path):
    run_steps(config, tmp_path / "results")
    expected = {"solve": 1, "recombine": 2, "likelihood": 1, "summary": 1}
    assert rules_run(ours(tmp_path, config, "summary", "-n", "--forcerun", "solve")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("outdir", ["results", "my results"])
def test_a_target_may_spell_the_outdir_in_another_way(config, outdir, tmp_path):
    assert rules_run(ours(tmp_path, config | {"outdir": outdir}, tmp_path / outdir / "small/mask.h5"))["mask"] == 1
    assert (tmp_path / outdir / "small/mask.h5").exists()


def test_a_stale_job_behind_a_damaged_file_or_a_dropped_method_still_runs(config, tmp_path):
    config["methods"].append("cMILC06")
    run_steps(config, tmp_path / "results")
    shutil.copytree(tmp_path / "results", tmp_path / "copy")
    assert "likelihood" in {job.rule_name for job in planned_jobs(config | {"methods": ["NILC"]}, tmp_path / "copy")}
    (tmp_path / "results/small/0000/needlets/60.h5").write_text("damaged")
    assert "likelihood" in {job.rule_name for job in planned_jobs(config | {"a_lens": [0.5]}, tmp_path / "results")}


@pytest.mark.slow
def test_the_only_lint_is_that_rules_have_no_environment_of_their_own():
    """They all run the Python that runs Snakemake, as docs/architecture.md explains."""
    titles = set(re.findall(r"(?m)^ +\* (.*):$", command("snakemake", "--lint", cwd=ROOT).stdout))
    assert titles == {"Specify a conda environment or container for each rule."}
