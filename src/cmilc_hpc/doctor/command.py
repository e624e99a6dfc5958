"""The doctor's checks in their order, and its report."""

import json
import os
import pickle
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.metadata import distributions
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.doctor import findings
from cmilc_hpc.doctor.findings import Finding
from cmilc_hpc.doctor.probe import GPU_VARIABLE, try_templates
from cmilc_hpc.doctor.trial import Trial
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.workflow import paths
from cmilc_hpc.workflow.cluster import slurm
from cmilc_hpc.workflow.cluster.preflight import check_account
from cmilc_hpc.workflow.options import Options
from cmilc_hpc.workflow.settings import default_config
from cmilc_hpc.workflow.sizing.site import Site

# In sigma_r. Other ranks and other processors round single precision differently, by far less than this.
LARGEST_SHIFT = 0.01
# Up to nside 2048, a PySM preset reads the same files whatever the nside, so a coarse sky tests them.
COARSE_NSIDE = 16
SEARCHED_LINES, QUOTED_LINES = 1000, 8  # Of a log's end: searched for a cause, and put in the report. Conventions.
_PACKAGES = (
    "cmilc-hpc snakemake snakemake-executor-plugin-slurm mpi4py mpich numpy scipy ducc0 h5py healpy astropy pysm3"
)
_VARIABLES = ("NERSC_HOST", "LOADEDMODULES", GPU_VARIABLE, "OMP_PROC_BIND", "PYSM_LOCAL_DATA", "XDG_CACHE_HOME")


def _last_lines(path: Path, count: int = SEARCHED_LINES) -> list[str]:
    lines = path.read_text(errors="replace").splitlines() if path.exists() else []
    return [line for line in lines if line.strip()][-count:]


def _galaxies(plan: Plan) -> list[ForegroundModel]:
    galaxies = [dataset.galaxy for dataset in plan.datasets.values() if dataset.galaxy and dataset.galaxy.downloads]
    return list({galaxy.label: replace(galaxy, nside=COARSE_NSIDE) for galaxy in galaxies}.values())


def _compare_sweeps(trial: Trial) -> Finding:
    tables = [trial.scratch / name / "summary.csv" for name in ("here", "there")]
    for table, where in zip(tables, ("on one rank here", "in the job"), strict=True):
        if not table.exists() or any(row["status"] == "failed" for row in read_summary(table)):
            lines = _last_lines(trial.folder / f"{table.parent.name}.log")
            cause = next((line.strip() for line in lines if line.strip().startswith(("cause:", "error:"))), "no cause")
            return Finding("failed", "sweep", f"it failed {where} ({cause}). Mend that, or report the block below.")
    pairs = list(zip(*map(read_summary, tables), strict=True))
    shift = max(abs(here[name] - there[name]) / here["sigma_r"] for here, there in pairs for name in ("r", "sigma_r"))
    gap = f"{shift:.0e} sigma_r away from" if shift else "the same as"
    text = f"a tiny sky gives r = {pairs[0][1]['r']:.4g} in the job, which is {gap} one rank's here."
    if shift < LARGEST_SHIFT:
        return Finding("ok", "sweep", text)
    return Finding("failed", "sweep", f"{text} Trust no result from these nodes, and report the block below.")


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _scratch(outdir: Path, name: str, cleanup: ExitStack) -> Path:
    """Make a folder in the outdir, and leave no trace of it afterwards."""
    scratch = outdir.absolute() / f".{name}"
    for folder in reversed([parent for parent in scratch.parents if not parent.exists()]):
        folder.mkdir()
        cleanup.callback(_remove_if_empty, folder)
    scratch.mkdir()
    cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
    return scratch


def _examine(plan: Plan, site: Site, folder: Path, details: list[str], cleanup: ExitStack) -> Iterator[Finding]:
    try:
        scratch = _scratch(plan.outdir, folder.name, cleanup)
    except OSError as error:
        scratch = folder
        yield Finding(
            "failed", "outdir", f"{plan.outdir} cannot be written ({error.strerror}). Choose another `outdir`."
        )
    if galaxies := _galaxies(plan):
        print("Downloading any of PySM's templates that are not here yet.", flush=True)
        if fault := try_templates(galaxies, only_fetch=True):
            galaxies = []
            yield Finding("failed", "templates", fault)
    else:
        yield Finding("skipped", "templates", "the config uses none. Name a config with a PySM sky to try them.")
    (folder / "task.pickle").write_bytes(pickle.dumps((scratch, galaxies)))
    trial = Trial(site, folder, scratch)
    details.append(f"launch: {trial.launch}")
    try:
        if site.kind == "queue":
            check_account(site)
        details.append(ending := trial.run())
    except CmilcError as error:
        yield Finding("failed", "Slurm", str(error))
        return
    if not (folder / "probe.log").exists():
        cure = "Start from a folder that every node shares and can write, such as one under $SCRATCH"
        yield Finding("failed", "Slurm", f"{ending}, and left nothing in {folder}. {cure}.")
        return
    ranks = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(folder.glob("*.rank"))]
    logs = [folder / "probe.log", *sorted(folder.glob("rank-*.log"))]
    lines = list(dict.fromkeys(line for log in logs for line in _last_lines(log)))
    errors = [line for line in lines if "error" in line.lower()]
    # Slurm's lines only say that a rank ended.
    from_ranks = [line for line in lines if not line.startswith(("srun:", "slurmstepd"))]
    output = "; ".join(dict.fromkeys([*errors[:1], *from_ranks[-2:]] or lines[-2:])) or "it printed nothing"
    if findings.TIMED_OUT in lines and findings.TIMED_OUT not in output:
        output += f"; {findings.TIMED_OUT}"
    yield from findings.of_gpu(ranks)
    yield from findings.of_mpi(ranks, site, trial.mpi, output)
    yield from findings.of_threads(ranks)
    yield from findings.of_disk(ranks if scratch != folder else [], plan.outdir)
    yield from findings.of_templates(ranks, ", ".join(galaxy.label for galaxy in galaxies))
    if (folder / "mpi-works").exists():
        subprocess.run(["bash", "-c", trial.sweep("here", 1)], check=False)
        yield _compare_sweeps(trial)
    else:
        yield Finding("skipped", "sweep", "it and the threads' test need MPI to work.")


def _machine(options: Options) -> Iterator[str]:
    yield f"command: cmilc doctor {' '.join(options.words)}".strip()
    yield f"Python {platform.python_version()} ({sys.executable}) on {platform.platform()}"
    installed = {name: next(iter(distributions(name=name)), None) for name in _PACKAGES.split()}
    yield ", ".join(f"{name} {package.version}" for name, package in installed.items() if package)
    yield from (slurm.ask("sbatch", "--version") or []) if options.executor == "slurm" else []
    yield from (f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)


def doctor(config: str | None, outdir: str | None, words: Sequence[str], cores: int) -> int:
    """Check the site that Snakemake's options `words` name, print the findings, and return the exit status."""
    options = Options(words)
    if not options.understood:
        raise CmilcError(
            f"{' '.join(words) or 'SNAKEMAKE_PROFILE'}: there is no such profile, or Snakemake refuses these options. "
            "Name nersc or a folder with a config.yaml, and give resources as solve:NAME=VALUE."
        )
    if options.executor not in ("local", "slurm"):
        raise CmilcError(f"the profile's executor is {options.executor}, and the doctor can submit only to Slurm.")
    site = Site.of(options, cores)
    plan = make_plan(load_config([config or default_config(site.kind)], {"outdir": outdir} if outdir else None))
    paths.ensure_cache()
    folder = paths.private_folder().absolute() / f"doctor-{os.urandom(4).hex()}"
    folder.mkdir()
    details = list(_machine(options))
    reported = []
    with ExitStack() as cleanup:
        for finding in _examine(plan, site, folder, details, cleanup):
            print(finding, flush=True)
            reported.append(finding)
    failed = [finding for finding in reported if finding.status == "failed"]
    details += [str(finding).partition(". ")[0] for finding in reported]
    if failed:
        for log in sorted(folder.glob("*.log")):
            details += [f"{log.name}: {line}" for line in _last_lines(log, QUOTED_LINES)]
        print(f"\nFailed: {', '.join(dict.fromkeys(finding.topic for finding in failed))}. The logs are in {folder}.")
    else:
        print("\nNothing failed.")
        with suppress(OSError):
            shutil.rmtree(folder)
    print("\n".join(["\nFor a bug report, paste this:", "```", *details, "```"]))
    return 1 if failed else 0
