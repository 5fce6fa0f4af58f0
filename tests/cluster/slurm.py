"""A real one-node SLURM in network and process namespaces of its own, so that it touches nothing else."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.cluster.launch import HANG, environment, wait_for

PROGRAMS = ("ip", "munged", "mungekey", "nsenter", "sbatch", "slurmctld", "slurmd", "unshare")
UNSHARE = ("unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child")

CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/d.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=debug Nodes=ALL Default=YES
"""

# SLURM resolves no names unless the machine has an address besides 127.0.0.1.
# Job ids repeat from one test run to the next, and MPICH hangs on shared memory that a killed job of that id left.
BOOT = """\
set -e
mount -t tmpfs tmpfs /dev/shm
ip link set lo up
ip address add 127.0.0.2/8 dev lo
mkdir state spool
mungekey --create --keyfile="$PWD/munge.key"
munged --foreground --key-file="$PWD/munge.key" --socket="$PWD/munge.sock" \\
    --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" &
until [ -S munge.sock ]; do kill -0 $!; sleep 0.05; done
slurmctld -D &
slurmd -D &
touch booted
wait -n
"""


class Slurm:
    def __init__(self, folder, pid):
        self.folder, self.pid = folder, pid

    def run(self, *command, cwd=None, expect=0, **variables):
        """Run a command where it can reach the controller, and nothing else."""
        result = subprocess.run(
            ["nsenter", f"--net=/proc/{self.pid}/ns/net", *map(str, command)],
            env=environment(SLURM_CONF=self.folder / "slurm.conf", **variables),
            cwd=cwd or self.folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=HANG,
        )
        assert expect is None or result.returncode == expect, result.stdout + result.stderr
        return result

    def queue(self):
        return self.run("squeue", "--noheader", "--array", "--format=%i").stdout.split()

    def drain(self):
        wait_for(lambda: not self.queue() or time.sleep(0.2), "the queue to empty")

    def outcome(self, job):
        """The state and exit code of a job or of one array task, such as ("COMPLETED", "0:0")."""
        words = self.run("scontrol", "show", "job", job).stdout.split()
        facts = dict(word.split("=", 1) for word in words if "=" in word)
        return facts["JobState"], facts["ExitCode"]


@contextmanager
def start_slurm():
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.skip(f"SLURM cannot start without {', '.join(missing)}: see the packages in .ci/run")
    if os.geteuid() != 0 or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("SLURM needs root, and the right to make namespaces")
    # munged wants every folder above its socket open to all, which pytest's are not.
    with tempfile.TemporaryDirectory(prefix="slurm", dir="/tmp") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(CONFIG.format(host=socket.gethostname().split(".")[0], folder=folder))
        log = folder / "daemons.log"
        with log.open("w") as output:
            boot = subprocess.Popen(
                [*UNSHARE, "bash", "-c", BOOT],
                cwd=folder,
                env=environment(SLURM_CONF=folder / "slurm.conf"),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        slurm = Slurm(folder, boot.pid)

        def ready():
            if boot.poll() is not None:
                pytest.skip(f"SLURM cannot start here: {log.read_text()[-500:]}")
            time.sleep(0.1)
            return (folder / "booted").exists() and slurm.run("sinfo", "-h", "-o%t", expect=None).stdout == "idle\n"

        try:
            wait_for(ready, "SLURM to start")
            yield slurm
        finally:
            boot.kill()  # The namespace's first process dies with it, and so does all else in there.
            boot.wait()
