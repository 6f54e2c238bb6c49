"""Hosts on this machine: Linux namespaces joined by veth, with no route to anything else.

Each has its own network, processes, name and Ray folder. The switch lies inside the first host,
so the machine's own network is never touched. A host ends with all its processes when its
standard input closes, so even a killed experiment leaves nothing running.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

_UNSHARE = shlex.split("unshare --net --pid --mount --uts --fork --kill-child --mount-proc")
_BOOT = """set -e
hostname {name}
mount --bind {folder}/hosts /etc/hosts
mount --bind {folder}/resolv.conf /etc/resolv.conf
mount -t tmpfs tmpfs {folder}/ray
mount -t tmpfs tmpfs /dev/shm
ip link set lo up
echo up
cat"""
# Ray learns a host's address by opening a socket toward a public DNS server, and has no option
# against that which allows several hosts. So its command is told the address, and the processes
# that it starts inherit the switch.
_RAY = """import os, sys
from ray._private import services
from ray.scripts.scripts import main
address = sys.argv.pop(1)
assert services.node_ip_address_from_perspective
services.node_ip_address_from_perspective = lambda *_: address
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
main()"""


def obstacle() -> str | None:
    """Why hosts cannot be made here, if they cannot."""
    if missing := [
        tool for tool in ("ip", "unshare", "nsenter", "pgrep") if not shutil.which(tool)
    ]:
        return (
            f"it needs Linux with iproute2, util-linux and procps; {', '.join(missing)} not found"
        )
    trial = [*_UNSHARE, "sh", "-c", "ip link add name near type veth peer name far"]
    if refusal := subprocess.run(trial, capture_output=True, text=True).stderr.strip():
        return f"it needs the right to make namespaces, which root has ({refusal})"
    return None


def address_of(number: int) -> str:
    return f"10.77.0.{number}"


def prepare(folder: Path, count: int) -> None:
    """Write the files that all hosts see."""
    names = [f"{address_of(number)} host{number}\n" for number in range(1, count + 1)]
    (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *names]))
    (folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    # With this file in its home, Ray's head does not ask metadata addresses which cloud it is in.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    (folder / "ray").mkdir()


class Host:
    """Host 1 holds the switch; the others are plugged into that `head`."""

    def __init__(self, number: int, folder: Path, head: "Host | None" = None) -> None:
        self.name, self.address, self._head = f"host{number}", address_of(number), head
        inherited = {
            name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ
        }
        self._environment = inherited | {
            "HOME": str(folder),
            "RAY_TMPDIR": str(folder),
            "RAY_USAGE_STATS_ENABLED": "0",
            "OMP_NUM_THREADS": "1",
        }
        boot = [*_UNSHARE, "sh", "-c", _BOOT.format(name=self.name, folder=folder)]
        self._outer = subprocess.Popen(boot, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not self._outer.stdout.readline():
            raise RuntimeError(f"{self.name} did not start")
        self._first = int(subprocess.check_output(["pgrep", "-P", str(self._outer.pid)]))
        self._plug_in()

    def _plug_in(self) -> None:
        if self._head is None:
            self._ip("link add name wire type bridge")
        else:
            self._head._ip(f"link add name {self.name} type veth peer name loose")
            self._head._ip(f"link set loose netns {self._first}")
            self._head._ip(f"link set {self.name} master wire")
            self._head._ip(f"link set {self.name} up")
        device = "loose" if self._head else "wire"
        self._ip(f"address add {self.address}/24 dev {device}")
        self._ip(f"link set {device} up")

    def _ip(self, words: str) -> None:
        subprocess.run(["nsenter", f"-t{self._first}", "-n", "ip", *words.split()], check=True)

    def start(self, command: list[str], variables: dict[str, str], **options: Any) -> Any:
        enter = ["nsenter", f"-t{self._first}", "-n", "-p", "-m", "-u", f"--wd={Path.cwd()}"]
        environment = self._environment | variables
        return subprocess.Popen([*enter, *command], env=environment, text=True, **options)

    def ray(self, arguments: list[str], variables: dict[str, str]) -> None:
        """Run the `ray` command."""
        log = Path(self._environment["HOME"]) / f"{self.name}.log"
        command = [sys.executable, "-c", _RAY, self.address, *arguments]
        with log.open("w") as file:
            if self.start(command, variables, stdout=file, stderr=file).wait():
                raise RuntimeError(f"ray failed on {self.name}:\n{log.read_text()}")

    def signal(self, pid: str, number: int) -> bool:
        """Send a signal to one of this host's processes. False if there is no such process."""
        command = ["sh", "-c", f"kill -{number} {pid}"]
        return not self.start(command, {}, stderr=subprocess.DEVNULL).wait()

    def pull_the_plug(self) -> None:
        """The link goes first, so that the other hosts hear nothing of its end."""
        if self._head is not None:
            self._head._ip(f"link delete {self.name}")
        self.close()

    def close(self) -> None:
        self._outer.stdin.close()
        self._outer.wait()
