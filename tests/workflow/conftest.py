"""What the tests of the workflow need of the machine."""

import os
import shutil
import subprocess

import pytest
from support import require


@pytest.fixture(scope="session")
def namespaces():
    possible = os.geteuid() == 0 and shutil.which("unshare")
    possible = possible and subprocess.run(["unshare", "--net", "--mount", "--pid", "--fork", "true"]).returncode == 0
    require(possible, "needs root on Linux, to make namespaces")


@pytest.fixture(scope="session")
def slurm(namespaces):
    tools = ("/usr/sbin/slurmctld", "/usr/sbin/slurmd", "/usr/sbin/munged", "/usr/bin/sbatch", "/bin/ip")
    require(all(map(shutil.which, tools)), "needs Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
