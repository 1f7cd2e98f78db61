"""Real SLURM clusters, each with a key of its own.

`running_cluster` has one node, on the loopback interface. `networked_cluster` has several, which
share only the file system and a private network.
"""

import getpass
import os
import shlex
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from support import finish, start

CONFIGURATION = """\
ClusterName=tests
AuthInfo=socket={folder}/munge.socket,cred_expire=5
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/local/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/local/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
"""
ONE_NODE = """\
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SelectTypeParameters=CR_CPU
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
"""
SEVERAL_NODES = """\
SlurmctldHost={host}({address})
SelectTypeParameters=CR_CPU_Memory
TmpFS={folder}/local/tmp
KillWait=3
SlurmdTimeout={patience}
"""
PARTITION = "PartitionName=short Nodes=ALL Default=YES MaxTime=1-0 State=UP\n"
NODE_MEGABYTES = 4000
HOST = socket.gethostname().partition(".")[0]
ENDS = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"}


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return result


class Cluster:
    """A cluster's folder, its daemons, and a way to give it commands."""

    def __init__(self, stack):
        self._stack = stack
        # Not under pytest's folders, whose paths are too long for sockets.
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        self.folder.chmod(0o755)
        _make_disk(self.folder / "local")
        # All the nodes' ranks share the cores of one machine.
        (self.folder / "mpi.conf").write_text("mpi_yield_when_idle = 1\n")
        self.env = {
            "SLURM_CONF": str(self.folder / "slurm.conf"),
            "PATH": os.environ["PATH"] + ":/usr/sbin",
            "OMPI_MCA_mca_param_files": str(self.folder / "mpi.conf"),
        }
        self.login = []
        """The words that put a command on the login node."""

    def run(self, *command, status=0, env=None, **options):
        words = [*self.login, *map(str, command)]
        return finish(start(words, self.env | (env or {}), **options), status).strip()

    def state(self, job):
        return self.run("squeue", "--noheader", "--states=all", "--jobs", job, "--format=%T")

    def wait(self, job, seconds=300):
        """The state in which a job ends."""
        return wait_until(lambda: {self.state(job)} & ENDS, seconds).pop()

    def await_line(self, job, output, text, seconds=300):
        """Wait until a job's output holds a text, which it must before the job ends."""

        def has_text():
            return output.exists() and text in output.read_text()

        wait_until(lambda: has_text() or self.state(job) in ENDS, seconds)
        assert has_text(), output.read_text()

    def daemon(self, name, *command):
        log = self._stack.enter_context((self.folder / f"{name}.log").open("w"))
        process = start(command, self.env, stdout=log, cwd=self.folder)
        self._stack.callback(lambda: print(Path(log.name).read_text()))  # shown if a test fails
        self._stack.callback(process.wait)
        self._stack.callback(process.terminate)
        return process

    def start_controller(self, settings):
        folder = self.folder
        common = CONFIGURATION.format(folder=folder, user=getpass.getuser())
        (folder / "slurm.conf").write_text(common + settings + PARTITION)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        flags = [f"--{flag}={folder}/munge.{suffix}" for flag, suffix in files.items()]
        self.daemon("munged", "munged", "--foreground", "--force", *flags)
        wait_until((folder / "munge.socket").exists, 30)
        self.daemon("slurmctld", *self.login, "slurmctld", "-D")

    def await_nodes(self):
        """Wait until all are idle, and have any jobs cancelled before the daemons end."""
        query = [*self.login, "sinfo", "--noheader", "--format=%T"]
        environment = os.environ | self.env
        wait_until(
            lambda: subprocess.run(query, env=environment, capture_output=True).stdout == b"idle\n",
            60,
        )
        self._stack.callback(wait_until, lambda: not self.run("squeue", "--noheader"), 60)
        self._stack.callback(self.run, "scancel", f"--user={getpass.getuser()}")


@contextmanager
def running_cluster():
    with ExitStack() as stack:
        cluster = Cluster(stack)
        with (
            socket.create_server(("127.0.0.1", 0)) as one,
            socket.create_server(("127.0.0.1", 0)) as two,
        ):
            ports = one.getsockname()[1], two.getsockname()[1]
        cluster.start_controller(ONE_NODE.format(host=HOST, ports=ports))
        cluster.daemon("slurmd", "slurmd", "-D")
        cluster.await_nodes()
        yield cluster


class NetworkedCluster(Cluster):
    """Nodes in network namespaces, joined by a bridge in one more, which is the login node.

    Each node has its own host name, processes and /dev/shm. The folder `local` is another on each,
    and holds its temporary files and its kernel cache.
    """

    def __init__(self, stack, names):
        super().__init__(stack)
        self.addresses = {name: f"10.0.0.{k}" for k, name in enumerate((HOST, *names), 1)}
        hosts = [f"{address} {name}\n" for name, address in self.addresses.items()]
        (self.folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *hosts]))
        self.env |= {
            "TMPDIR": str(self.folder / "local/tmp"),
            "FIREDRAKE_CACHE_DIR": str(self.folder / "local/kernels"),
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,tcp",
        }
        self._nodes = {}
        self._add_namespace(HOST)
        self._ip(HOST, "link add name switch type bridge")
        self._bring_up(HOST, "switch")
        # Importing Firedrake has set these in our own process, and they would win.
        caches = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        self.login = [*self._inside(HOST), "env", *(f"--unset={name}" for name in caches)]

    def start_node(self, name):
        self._add_namespace(name)
        peer = f"peer name eth0 netns {self._namespace(name)}"
        self._ip(HOST, f"link add name to-{name} type veth {peer}")
        self._ip(HOST, f"link set to-{name} master switch up")
        self._bring_up(name, "eth0")
        _make_disk(self.disk(name))
        mounts = {
            self.disk(name) / "shm": "/dev/shm",
            self.disk(name): self.folder / "local",
            self.folder / "hosts": "/etc/hosts",
        }
        boot = [shlex.join(["mount", "--bind", str(a), str(b)]) for a, b in mounts.items()]
        boot += [f"hostname {name}", f"slurmd -D -N {name} & wait"]
        apart = ["unshare", "--uts", "--mount", "--pid", "--mount-proc", "--kill-child"]
        command = [*self._inside(name), *apart, "bash", "-ec", "\n".join(boot)]
        self._nodes[name] = self.daemon(name, *command)
        self._stack.callback(self._end_processes, name)

    def disk(self, name):
        """Where we see what a node has in `local`."""
        return self.folder / f"disk-of-{name}"

    def cut_power(self, name):
        """Take a node off the network, and then kill all its processes, so that none is heard."""
        self._ip(HOST, f"link set to-{name} down")
        self._end_processes(name)

    def set_state(self, name, state):
        self.run("scontrol", "update", f"NodeName={name}", f"State={state}", "Reason=test")

    def _end_processes(self, name):
        """They all end with the first of their namespace, which is the child of `unshare`."""
        if self._nodes[name].poll() is None:
            with suppress(psutil.NoSuchProcess):
                for first in psutil.Process(self._nodes[name].pid).children():
                    first.kill()
        self._nodes[name].wait()

    def _namespace(self, name):
        return f"{self.folder.name}-{name}"

    def _inside(self, name):
        """Unlike `ip netns exec`, this keeps /sys, where slurmd looks for control groups."""
        return ["nsenter", f"--net=/run/netns/{self._namespace(name)}"]

    def _add_namespace(self, name):
        finish(start(["ip", "netns", "add", self._namespace(name)], self.env))
        deletion = ["ip", "netns", "delete", self._namespace(name)]
        self._stack.callback(lambda: finish(start(deletion, self.env)))
        self._ip(name, "link set lo up")

    def _bring_up(self, name, device):
        self._ip(name, f"address add {self.addresses[name]}/24 dev {device}")
        self._ip(name, f"link set {device} up")

    def _ip(self, name, command):
        finish(start(["ip", "-netns", self._namespace(name), *command.split()], self.env))


@contextmanager
def networked_cluster(names, patience=300):
    """Nodes of two CPUs each. The controller gives one up after `patience` seconds of silence."""
    if os.geteuid():
        pytest.skip("only root can make network namespaces")
    with ExitStack() as stack:
        cluster = NetworkedCluster(stack, names)
        addresses = cluster.addresses
        settings = SEVERAL_NODES.format(
            host=HOST, address=addresses[HOST], folder=cluster.folder, patience=patience
        )
        for name in names:
            sizes = f"CPUs=2 RealMemory={NODE_MEGABYTES}"
            settings += f"NodeName={name} NodeAddr={addresses[name]} {sizes} State=UNKNOWN\n"
        cluster.start_controller(settings)
        for name in names:
            cluster.start_node(name)
        cluster.await_nodes()
        yield cluster


def _make_disk(folder):
    for part in ("spool", "tmp", "shm"):
        (folder / part).mkdir(parents=True)
