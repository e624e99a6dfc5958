"""A whole run as one allocation: its size, and what follows each of its endings. No Slurm is needed."""

import re

import pytest
from support import ROOT, small_config, store_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.workflow.cluster import allocation, batch
from cmilc_hpc.workflow.cluster.preflight import many_small_jobs
from cmilc_hpc.workflow.options import Options
from cmilc_hpc.workflow.sizing.allocation import Allocation, allocation_for
from cmilc_hpc.workflow.sizing.layout import layout_of
from cmilc_hpc.workflow.sizing.site import Site


@pytest.fixture(autouse=True)
def account(monkeypatch):
    monkeypatch.setenv("NERSC_ACCOUNT", "m1234")


def options(line="", profile="nersc"):
    return Options(["--profile", str(ROOT / "profiles" / profile), *line.split()])


def pico(folder, nside=512, realisations=1):
    dataset = {"instrument": "pico", "sky": {"nside": nside}, "realisations": realisations}
    return store_of({"datasets": {"pico": dataset}, "lmax": min(2 * nside, 6000), "fwhm_arcmin": 5}, folder)


def request(graph, line=""):
    return allocation_for(graph, graph.jobs, Site.of(options(line), 64))


@pytest.mark.slow
def test_the_allocation_follows_the_size_of_the_run(tmp_path):
    one, thousand, wide = (request(pico(tmp_path, *size)) for size in ((512, 1), (512, 1000), (4096, 1)))
    assert (one.nodes, one.qos) == (thousand.nodes, thousand.qos) == (0.5, "shared")
    assert one.minutes < thousand.minutes < 120
    graph = pico(tmp_path, 4096)
    assert wide.nodes == max(layout_of(graph, job, Site.of(options(), 64)).nodes for job in graph.jobs) > 1
    assert wide.qos == "regular"
    long = request(pico(tmp_path, 1024, 10_000))
    assert long.nodes > 1 and long.minutes < 12 * 60


def test_the_user_may_choose_the_allocation(tmp_path):
    graph = pico(tmp_path, realisations=1000)
    assert request(graph, "--set-resources all:nodes=4 all:runtime=2h") == Allocation(4, 120, "regular")
    debug = request(graph, "--slurm-qos debug")
    assert (debug.nodes, debug.qos) == (1, "debug") and debug.longer().longer().minutes == 30
    assert request(pico(tmp_path), "--set-resources solve:tasks=16 solve:nodes=2").nodes == 2
    with pytest.raises(CmilcError, match="all:nodes=two"):
        request(graph, "--set-resources all:nodes=two")


@pytest.mark.parametrize(
    ("line", "profile", "whole"),
    [
        ("--set-resources solve:tasks=4 all:qos=debug", "nersc", True),
        ("--set-resources solve:qos=debug", "nersc", False),
        ("", "nersc-jobs", False),
        ("", "slurm", False),
    ],
)
def test_a_rules_own_request_keeps_the_jobs_apart(line, profile, whole):
    assert Site.of(options(line, profile), 64).submits_whole_runs == whole


def test_many_small_jobs_get_a_warning(tmp_path):
    graph, site = pico(tmp_path), Site.of(options(profile="nersc-jobs"), 64)
    assert "about 12 small jobs" in many_small_jobs(graph, graph.jobs, site)[0]
    assert not many_small_jobs(graph, graph.jobs[-20:], site)


def test_the_login_nodes_rules_need_no_allocation(tmp_path):
    rules = "".join(path.read_text() for path in (ROOT / "workflow/rules").glob("*.smk")).split("use rule step as ")
    assert {rule.split()[0] for rule in rules if "localrule: True" in rule} == set(allocation.LOGIN_RULES)
    graph = store_of(small_config(tmp_path, sky={"model": "pysm"}), tmp_path)
    assert [job.rule for job in allocation.jobs_to_run(graph, options("--until templates"))] == ["templates"]
    assert allocation.jobs_to_run(graph, options("tune"))[-1].rule == "tune"


@pytest.mark.parametrize(
    ("endings", "minutes", "status"),
    [
        ([("FAILED", 1)], [10], 1),
        ([("OUT_OF_MEMORY", 0)], [10], 0),
        ([("TIMEOUT", 1), ("NODE_FAIL", None), ("COMPLETED", 0)], [10, 20, 20], 0),
        ([("FAILED", 137), ("CANCELLED", None)], [10, 10], 1),
        (3 * [("TIMEOUT", None)], [10, 20, 40], 1),
    ],
)
def test_only_an_allocation_that_ended_too_soon_is_submitted_again(tmp_path, monkeypatch, endings, minutes, status):
    asked, notes = [], tmp_path / "notes"

    def submit(notes, site, rule, words, script):
        asked.append(int(words[words.index("-t") + 1]))
        if (written := endings[len(asked) - 1][1]) is not None:
            (notes / re.search(r"\w+\.status", script.read_text())[0]).write_text(f"{written}\n")
        return str(len(asked))

    monkeypatch.setattr(batch, "submit", submit)
    monkeypatch.setattr(batch, "wait", lambda notes, job, is_ending: endings[int(job) - 1][0])
    graph, site = store_of(small_config(tmp_path), tmp_path), Site.of(options(), 64)
    submission = allocation.Submission(graph, site, options(), tmp_path / "plan", notes, str(tmp_path))
    assert (submission.run(graph.jobs, Allocation(1, 10, "regular")), asked) == (status, minutes)
