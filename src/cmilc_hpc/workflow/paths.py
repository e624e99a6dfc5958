"""The paths that the rules give to Snakemake, which reads them as patterns, and does not quote them for a cluster."""

import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.tables import listed_files
from cmilc_hpc.workflow.commands import OWN_CACHE_VARIABLE

PRIVATE = Path(".snakemake/cmilc")
_PLAIN = re.compile(r"[\w./][\w./+=,@-]*")


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def private_folder() -> Path:
    """Return our part of Snakemake's own folder."""
    if _writable(PRIVATE):
        return PRIVATE
    raise CmilcError(
        f"{Path.cwd()} cannot be written, and a run keeps its records in .snakemake there. Start from another folder."
    )


def ensure_cache(*, within_job: bool = False) -> None:
    """Give this process and its children a cache folder here, if the user's own cannot be written."""
    if _writable(user_cache_path() / "snakemake"):
        return
    if within_job:  # Only Snakemake writes there. The step must still find the templates that the login node got.
        os.environ[OWN_CACHE_VARIABLE] = str(user_cache_path())
    cache = private_folder().absolute() / "cache"
    _writable(cache / "astropy")  # Before version 8, astropy goes by the variable only if this folder exists.
    os.environ["XDG_CACHE_HOME"] = str(cache)


def private_name(path: Path) -> Path:
    """Return a name in Snakemake's own folder that belongs to a path."""
    return private_folder() / hashlib.sha256(os.fsencode(path.absolute())).hexdigest()[:12]


def plain(path: Path) -> str:
    """Return a path, or a link to it if it has characters that a pattern or a shell would read."""
    if _PLAIN.fullmatch(str(path)):
        return str(path)
    # Snakemake lists a folder once, and misses a link that is made there later. So each link has a folder of its own.
    link = private_name(path).with_suffix(".link") / "to"
    link.parent.mkdir(exist_ok=True)
    with suppress(FileExistsError):
        link.symlink_to(path.absolute())
    return str(link)


def spelling(outdir: Path, words: Iterable[str], *, local: bool) -> str:
    """Return the outdir as a target among the command's `words` spells it, since Snakemake compares them as text."""
    for word in words:
        if word.endswith((".csv", ".html", ".h5", ".fits")) and Path(word).resolve().is_relative_to(outdir.resolve()):
            parents = Path(word if Path(word).is_absolute() else os.path.relpath(word)).parents
            root = next((str(one) for one in parents if one.resolve() == outdir.resolve()), "")
            if _PLAIN.fullmatch(root) or (root and local and not set(root) & set("{}")):
                return root
    return plain(outdir)


def only_ours(folder: Path, output: Path) -> bool:
    """Say whether a folder holds nothing but what the manifest of `output` lists. Only then may Snakemake empty it."""
    found = {path for path in folder.rglob("[!.]*") if path.is_file()}
    return found <= set(listed_files(output))
