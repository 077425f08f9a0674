#!/usr/bin/env python3
"""Measures what one host of a fleet asks of the store, and what that costs it in CPU time.

One real rfuzz talks to s3s-fs on loopback, through a relay that counts requests and bytes. The
other hosts are simulated: they put batches and status records into the server's directory, at
the pace that docs/reference/output.md gives.
"""

import argparse
import hashlib
import os
import random
import re
import select
import socket
import socketserver
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from bench.builds import RFUZZ

DOORS = Path(__file__).resolve().parent.parent / "testbins/fleet/doors.c"
LOOPBACK = "127.0.0.1"
KEY = "only-for-this-benchmark"
REQUEST = re.compile(rb"(GET|PUT|HEAD|DELETE) /\S* HTTP/1")


def start_relay(server_port: int, counts: Counter[str]) -> int:
    """Returns the port that leads to the server."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with suppress(OSError), socket.create_connection((LOOPBACK, server_port)) as server:
                while self.pass_on(server):
                    pass

        def pass_on(self, server: socket.socket) -> bool:
            source = select.select([self.request, server], [], [])[0][0]
            data = source.recv(1 << 16)
            if source is server:
                counts["bytes down"] += len(data)
                self.request.sendall(data)
                return bool(data)
            counts["bytes up"] += len(data)
            if request := REQUEST.match(data):
                counts["LIST" if b"list-type" in request[0] else request[1].decode()] += 1
            server.sendall(data)
            return bool(data)

    relay = socketserver.ThreadingTCPServer((LOOPBACK, 0), Relay)
    relay.daemon_threads = True
    threading.Thread(target=relay.serve_forever, daemon=True).start()
    return relay.server_address[1]


class Fleet:
    """The simulated hosts, and the finds that the real one is given to publish."""

    def __init__(self, args: argparse.Namespace, scratch: Path) -> None:
        self.hosts: int = args.hosts
        self.round_s: float = min(max(args.hosts * 0.2, 2), 600)
        self.report_s: float = max(self.round_s * 3, 30)
        self.finds_per_minute: int = args.finds
        self.input_size: int = args.size
        self.scratch = scratch
        self.records: dict[int, Path] = {}
        self.finds = 0
        (scratch / "out/finder/crashes").mkdir(parents=True)
        for host in range(1, self.hosts):
            self.report(host)

    def write(self, name: str, body: bytes) -> Path:
        path, staged = self.scratch / name, self.scratch / "staged"
        path.parent.mkdir(parents=True, exist_ok=True)
        staged.write_bytes(body)
        return staged.rename(path)

    def put(self, folder: str, host: int, extension: str, body: bytes) -> Path:
        stamp, sha1 = int(time.time()), hashlib.sha1(body, usedforsecurity=False).hexdigest()
        key = f"v1/{folder.format(shard=stamp // 1000)}/{stamp}-{sha1}-host-{host}.{extension}"
        return self.write(f"store/bench/{key}", body)

    def report(self, host: int) -> None:
        earlier = self.records.get(host)
        self.records[host] = self.put("hosts", host, "json", b'{"runs": %d}' % time.time_ns())
        if earlier:
            earlier.unlink()

    def publish(self, host: int) -> None:
        count = max(round(self.finds_per_minute * self.round_s / 60), 1)
        length = self.input_size.to_bytes(4, "little")
        inputs = b"".join(length + random.randbytes(self.input_size) for _ in range(count))
        self.put("queue/{shard}", host, "batch", b"RFUZZB1\n" + inputs)

    def find(self) -> None:
        self.write(f"out/finder/queue/id:{self.finds:06}", random.randbytes(self.input_size))
        self.finds += 1

    def run(self, seconds: float) -> None:
        start = last = time.time()
        while last < start + seconds:
            time.sleep(0.2)
            now = time.time()
            if is_due(last, now, 60 / self.finds_per_minute, 0):
                self.find()
            for host in range(1, self.hosts):
                if is_due(last, now, self.round_s, host / self.hosts):
                    self.publish(host)
                if is_due(last, now, self.report_s, host / self.hosts):
                    self.report(host)
            last = now


def is_due(last: float, now: float, interval: float, phase: float) -> bool:
    return int(last / interval + phase) != int(now / interval + phase)


def link_cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").iterdir()
    link = (thread for thread in threads if (thread / "comm").read_text().startswith("bucket"))
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in link) / 1e9


def start(stack: ExitStack, command: list[str], variables: dict[str, str]) -> int:
    environment = {"PATH": os.environ["PATH"], **variables}
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    stack.enter_context(process)
    stack.callback(process.terminate)
    return process.pid


def start_server(stack: ExitStack, root: Path) -> int:
    with socket.create_server((LOOPBACK, 0)) as free:
        port: int = free.getsockname()[1]
    (root / "bench").mkdir(parents=True, exist_ok=True)
    keys = ["--access-key", KEY, "--secret-key", KEY]
    start(stack, ["s3s-fs", "--host", LOOPBACK, "--port", str(port), *keys, str(root)], {})
    return port


def measure(args: argparse.Namespace, scratch: Path, stack: ExitStack) -> None:
    target = str(scratch / "doors")
    subprocess.run(["afl-clang-fast", "-O1", DOORS, "-o", target], check=True)
    fleet = Fleet(args, scratch)
    counts: Counter[str] = Counter()
    port = start_relay(start_server(stack, scratch / "store"), counts)
    variables = {
        "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": KEY,
        "AFL_NO_AFFINITY": "1",
    }
    command = [args.rfuzz, "-i", str(DOORS), "-o", str(scratch / "out"), "-t", "5000"]
    pid = start(stack, [*command, "--sync-url", "s3://bench", "--", target], variables)

    # A host reports more often until it is twice as old as the settled interval.
    fleet.run(2 * fleet.report_s)
    counts_before, cpu_before = counts.copy(), link_cpu_seconds(pid)
    fleet.run(args.minutes * 60)
    cpu_share = (link_cpu_seconds(pid) - cpu_before) / (args.minutes * 60)
    print(f"{args.hosts} hosts, each with {args.finds} finds of {args.size} bytes a minute")
    for name, count in sorted((counts - counts_before).items()):
        print(f"{name:>12} {count / args.minutes:12.1f} per host and minute")
    print(f"the link's threads took {cpu_share:.3%} of one core")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", default=str(RFUZZ))
    parser.add_argument("--hosts", type=int, default=100)
    parser.add_argument("--finds", type=int, default=6, help="of each host, per minute")
    parser.add_argument("--size", type=int, default=1024, help="of a find, in bytes")
    parser.add_argument("--minutes", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="rfuzz-bench-") as scratch, ExitStack() as stack:
        measure(args, Path(scratch), stack)


if __name__ == "__main__":
    main()
