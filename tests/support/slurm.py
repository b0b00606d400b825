"""A private SLURM of one node, on loopback."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

from support.jobs import LIMIT, Job, Launcher, missing

PATH = f"{os.environ['PATH']}:/usr/sbin"
CONFIG = """\
ClusterName=tests
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Cluster:
    def __init__(self, config):
        self.env = {"SLURM_CONF": str(config)}

    def start(self, *words, env=None):
        return Job(*words, env=self.env | (env or {}))

    def ask(self, *words, env=None):
        return self.start(*words, env=env).finish().expect(0).out.strip()

    def submit(self, *words, env=None):
        return self.ask("sbatch", "--parsable", *words, env=env)

    def job(self, number):
        fields = self.ask("scontrol", "--oneliner", "show", "job", number).split()
        return dict(field.partition("=")[::2] for field in fields)

    def until(self, condition):
        give_up = time.monotonic() + LIMIT
        while not condition():
            assert time.monotonic() < give_up, self.ask("scontrol", "show", "job")
            time.sleep(0.2)

    def drain(self):
        self.until(lambda: not self.ask("squeue", "--noheader"))


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@contextmanager
def running(folder):
    if not all(shutil.which(name, path=PATH) for name in ("slurmctld", "slurmd", "sbatch")):
        missing("slurm", "SLURM is not installed (Debian: slurmctld, slurmd, slurm-client)")
    Launcher.named("mpich")
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    config = folder / "slurm.conf"
    config.write_text(CONFIG.format(host=host, user=user, ports=_free_ports(), folder=folder))
    cluster = Cluster(config)
    with ExitStack() as stack:
        for name, needs in (("slurmctld", "state"), ("slurmd", "spool")):
            (folder / needs).mkdir()
            daemon = subprocess.Popen(
                [name, "-D"],
                env=os.environ | cluster.env | {"PATH": PATH},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(daemon.wait, LIMIT)
            stack.callback(daemon.terminate)
        cluster.until(lambda: "idle" in cluster.start("sinfo").finish().out)
        stack.callback(cluster.drain)
        stack.callback(cluster.ask, "scancel", "--partition=all")
        yield cluster
