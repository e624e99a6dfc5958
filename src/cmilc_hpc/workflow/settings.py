"""The config of a run, from whichever way it reached Snakemake."""

import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from cmilc_hpc.config.load import load_config, validate
from cmilc_hpc.config.schema import Config
from cmilc_hpc.io.text import read_text
from cmilc_hpc.io.yaml_text import parse_yaml
from cmilc_hpc.workflow.options import Options

# `cmilc run` names its config here, as Snakemake's own reader refuses files that ours accepts.
CONFIG_VARIABLE = "CMILC_CONFIG"


def workflow_root() -> Path:
    """Return the folder with the Snakefile, the profiles and the configs: in the package, or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "bundle" if (package / "bundle").is_dir() else package.parents[1]


def default_config(site: str) -> Path:
    """Return the shipped config that runs at this kind of site when the user names none."""
    return workflow_root() / "config" / ("quick.yaml" if site == "local" else "paper.yaml")


def _as_written(value: Any, misread: Any, written: Any) -> Any:
    """Return `value`, with our reading of a file wherever it holds Snakemake's."""
    if value == misread:
        return written
    if not all(isinstance(one, Mapping) for one in (value, misread, written)):
        return value
    return {
        key: _as_written(one, misread[key], written[key]) if key in misread and key in written else one
        for key, one in value.items()
    }


def choose_config(config: Mapping[str, Any], options: Options, default: Path) -> Config:
    """Return Snakemake's `config`, checked. It changes the file of `cmilc run`, or else the shipped `default`."""
    files = [str(name) for name in options.get("configfile") or [] if Path(name).is_file()]
    used: list[str] = []
    for name in reversed(files):
        # Snakemake reads YAML 1.1, in which a seed of 010 is 8, and a key given twice is no fault.
        with suppress(yaml.YAMLError):
            if (misread := yaml.safe_load(read_text(name)) or {}).keys() <= config.keys():
                config = _as_written(config, misread, parse_yaml(read_text(name), name) or {})
                used.insert(0, name)
    if base := os.environ.get(CONFIG_VARIABLE):
        return load_config([base], config)
    if used or ("datasets" in map(str.lower, map(str, config)) and "datasets" not in options.pairs("config")):
        return validate(dict(config), " + ".join(used) or "config")
    print(f"No config with `datasets` was given, so this is the shipped config/{default.name}.", file=sys.stderr)
    return load_config([default], config)
