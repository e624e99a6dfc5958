"""`cmilc doctor` on a sound machine, and with faults planted in it."""

import re
import shutil

import pytest
from support import ROOT, command, small_config, write_config

from cmilc_hpc.doctor import findings
from cmilc_hpc.workflow.sizing.site import Site


def doctor(folder, *options, before=(), **environment):
    words = (ROOT / "tests/with_slurm", *before, "cmilc", "doctor", "config.yaml", "--profile", "nersc", *options)
    result = command(*words, cwd=folder, NERSC_ACCOUNT="m1234", **environment)
    assert "Traceback" not in result.stdout.partition("For a bug report")[0]
    assert re.search(r"(?s)For a bug report, paste this:\n```.*cmilc-hpc \d.*```\n$", result.stdout), result.stdout
    report = result.stdout.partition("For a bug report")[0]
    return result.returncode, re.findall(r"(?m)^(ok|warning|failed|skipped): ([\w ]+): (.*)", report)


def failures(found):
    return {topic: text for status, topic, text in found if status == "failed"}


@pytest.fixture
def pysm_config(tmp_path):
    write_config(tmp_path, small_config(tmp_path, sky={"model": "pysm"}))


@pytest.mark.slow
def test_it_passes_on_two_nodes(slurm, shared, pysm_config, tmp_path):
    status, found = doctor(tmp_path, PYSM_LOCAL_DATA=str(shared / "data/pysm_d1s1"))
    assert (status, failures(found)) == (0, {})
    passed = [(topic, text) for status, topic, text in found if status == "ok"]
    for topic in ("MPI library", "outdir", "templates"):
        assert sorted(re.search(r"nid\d", text)[0] for name, text in passed if name == topic) == ["nid1", "nid2"]
    assert {"GPU variable", "launcher", "allreduce", "sweep"} <= {topic for topic, _ in passed}
    assert sum(topic == "threads" for _, topic, _ in found) == 2
    assert ("warning", "MPI library") in {one[:2] for one in found}  # It is not Cray's.
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_it_names_a_wrong_launcher_a_bad_outdir_and_missing_templates(slurm, pysm_config, tmp_path):
    options = ("--outdir", "/proc/results", "--set-resources", "solve:mpi=srun --mpi=none")
    status, found = doctor(tmp_path, *options, PYSM_LOCAL_DATA=str(tmp_path), XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert status == 1
    assert set(failures(found)) == {"launcher", "outdir", "templates"}
    assert "the world's size is 1" in failures(found)["launcher"]
    assert "/proc/results cannot be written" in failures(found)["outdir"]
    assert "PYSM_LOCAL_DATA" in failures(found)["templates"]


@pytest.mark.slow
def test_it_names_the_gpu_variable_and_what_only_the_nodes_lack(slurm, shared, pysm_config, tmp_path):
    shutil.copytree(shared / "data/pysm_d1s1", tmp_path / "templates")
    (tmp_path / "results").mkdir()
    # A launcher that sets the variable again, on nodes that see no templates and cannot write the outdir.
    hide = "mount -t tmpfs none templates && mount --bind -o ro results results"
    (tmp_path / "srun").write_text(
        f"#!/bin/bash\nexport MPICH_GPU_SUPPORT_ENABLED=1\n"
        f'exec srun "${{@:1:9}}" unshare --mount bash -c \'{hide} && exec "$@"\' - "${{@:10}}"\n'
    )
    (tmp_path / "srun").chmod(0o755)
    variables = {"PYSM_LOCAL_DATA": str(tmp_path / "templates"), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    status, found = doctor(tmp_path, "--set-resources", f"solve:mpi={tmp_path / 'srun'}", **variables)
    assert status == 1
    assert set(failures(found)) == {"GPU variable", "MPI start", "outdir", "templates"}
    assert "GTL library" in failures(found)["MPI start"]
    assert "Read-only file system" in failures(found)["outdir"]
    assert "cannot read them" in failures(found)["templates"]


def rank(number, **more):
    found = {"node": f"nid{number}", "rank": number, "size": 2, "library": "CRAY MPICH", "path": "", "gpu": "0"}
    return {**found, "summed": True, "seconds": 0.01, "cpus": [0, 1], "busy_cores": 1.9, **more}


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({}, set()),
        ({"summed": False}, {("failed", "allreduce")}),
        ({"node": "nid0"}, {("warning", "allreduce")}),
        ({"path": "/other/libmpi.so"}, {("failed", "MPI library")}),
        ({"mpi_error": "libmpi.so.12: cannot open shared object file"}, {("failed", "MPI library")}),
        ({"cpus": [0], "busy_cores": 1.0}, {("warning", "threads")}),
    ],
)
def test_each_fault_of_the_ranks_has_its_finding(second, expected):
    ranks = [rank(0), rank(1, **second)]
    found = [*findings.of_mpi(ranks, Site("queue", 64, nersc=True), "srun", ""), *findings.of_threads(ranks)]
    assert {one[:2] for one in found if one.status != "ok"} == expected


@pytest.mark.parametrize(("output", "topic"), [(findings.TIMED_OUT, "outdir"), ("MPI_Init failed", "MPI start")])
def test_a_rank_that_hangs_is_told_from_one_that_another_took_along(output, topic):
    ranks = [{"node": "nid0", "gpu": "0", "trying": ""}, {"node": "nid1", "gpu": "0", "trying": "outdir"}]
    assert [one.topic for one in findings.of_mpi(ranks, Site.local(2), "srun", output)] == [topic]
