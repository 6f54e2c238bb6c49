"""Train on a Ray cluster of three hosts, and kill a worker, a host and the driver in mid-run.

The hosts are namespaces of this machine, so it needs Linux and root. Arguments name the jobs to
run; by default all, and "driver".
"""

import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from experiments.shared import hosts
from experiments.shared.host_jobs import HOSTS, JOBS
from experiments.shared.report import print_table

#: One worker fits on each host. Looking for TPUs can ask a metadata address.
SIZE = ["--num-cpus=1", "--object-store-memory=200000000", '--resources={"TPU": 0}']
#: So that Ray gives up on a silent host sooner.
IMPATIENT = {
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
}
DRIVER = {"RAY_ADDRESS": "auto", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
PATIENT_SECONDS = 240


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.folder, self.marks = folder, folder / "marks"
        self.hosts: dict[str, hosts.Host] = {}
        hosts.prepare(folder, HOSTS)

    def complete(self) -> None:
        """Start the hosts that are missing, with the commands of docs/ray.md."""
        for number in range(1, HOSTS + 1):
            if f"host{number}" not in self.hosts:
                head = self.hosts.get("host1")
                host = self.hosts[f"host{number}"] = hosts.Host(number, self.folder, head)
                if head is None:  # The hosts share a home, and so the token.
                    host.ray(["get-auth-token", "--generate"], {})
                role = [f"--address={head.address}:6379"] if head else ["--head", "--port=6379"]
                host.ray(["start", *role, *SIZE], IMPATIENT)

    def workers(self) -> list[list[str]]:
        """The host and the process number of each worker that has scored in this run."""
        return sorted(path.name.split() for path in self.marks.iterdir())

    def train(self, job: str, mode: str) -> list[str]:
        """Run the driver, and do the kills that it asks for. Returns what it reports."""
        self.complete()
        shutil.rmtree(self.marks, ignore_errors=True)
        self.marks.mkdir()
        script = [sys.executable, "-m", "experiments.shared.host_jobs", job, str(self.folder), mode]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = ["timeout", "--signal=KILL", str(PATIENT_SECONDS), *script]
        with self.hosts["host1"].start(command, DRIVER, **pipes) as driver:
            for line in filter(lambda line: line.startswith("!"), driver.stdout):
                _, request, *words = line.strip().split(maxsplit=4)
                if request == "result":
                    return words
                self.kill(request, words[0])
                if request == "driver":
                    return words
                print(file=driver.stdin, flush=True)
        raise RuntimeError(f"the driver of {job} ended without a result")

    def kill(self, what: str, driver: str) -> None:
        if what == "host":
            self.hosts.pop("host3").pull_the_plug()
            return
        host, pid = ("host1", driver) if what == "driver" else self.workers()[1]
        if not self.hosts[host].signal(pid, signal.SIGKILL):
            raise RuntimeError(f"there was no {what} to kill")

    def seconds_until_workers_end(self) -> float:
        started = time.monotonic()
        while any(self.hosts[host].signal(pid, 0) for host, pid in self.workers()):
            if time.monotonic() > started + PATIENT_SECONDS:
                raise RuntimeError("workers have outlived their driver")
            time.sleep(0.2)
        return time.monotonic() - started

    def close(self) -> None:
        for host in self.hosts.values():
            host.close()


def rows(cluster: Cluster, jobs: list[str]) -> Iterator[list[str]]:
    for job in jobs:
        if job == "driver":
            iteration = cluster.train("units", "driver")[1]
            seconds = cluster.seconds_until_workers_end()
            killed = f"the driver in iteration {iteration}; workers gone in {seconds:.1f} s"
            yield ["units, resumed", killed, *cluster.train("units", "resume")]
        else:
            yield [job, "nothing", *cluster.train(job, "calm")]
            yield [job, "a worker, then a host", *cluster.train(job, "kills")]


def main() -> None:
    known = [*JOBS, "driver"]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"The jobs are {', '.join(known)}; got {', '.join(unknown)}.")
    if reason := hosts.obstacle():
        sys.exit(f"This experiment cannot run here: {reason}.")
    header = ["job", "killed", "hosts that scored", "longest pause, s", "against the local run"]
    with tempfile.TemporaryDirectory() as folder, closing(Cluster(Path(folder))) as cluster:
        print_table(header, rows(cluster, sys.argv[1:] or known))


if __name__ == "__main__":
    main()
