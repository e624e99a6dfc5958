"""The Planck config, on a small look-alike with the real instrument models."""

import pytest
import yaml
from make_planck_lookalike import make_lookalike
from support import ROOT, run_steps, store_of, summary_of

from cmilc_hpc.common import CmilcError


@pytest.mark.slow
def test_the_planck_config_runs_in_polarisation_and_temperature(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config").symlink_to(ROOT / "config")
    make_lookalike(shared / "data/planck", 64)
    config = yaml.safe_load((ROOT / "config/planck.yaml").read_text())
    rows = summary_of(config, "B")
    assert len(rows) == 4 and all(abs(row["r"]) < 3.5 * row["sigma_r"] and not row["note"] for row in rows)
    del config["datasets"]["planck"]["leave_out"]
    with pytest.raises(CmilcError, match=r"HFI_SkyMap_545.*no polarisation.*`leave_out: \['545'\]`"):
        store_of(config, "B")
    store = run_steps(config | {"field": "T"}, "T")
    assert len(store.plan.datasets["planck"].channels) == 9
    assert '"warnings": []' in (tmp_path / "T/summary.json").read_text()
