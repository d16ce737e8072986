"""A large batch through `suggest` on a local Dask cluster, with a worker killed on the way. Is anything lost?

    python benchmarks/batch.py [--count 10000] [--workers 2] [--local] [--generate]

The crystals are the parents of the measured structures, over and over, each time scaled by another seeded factor within
2%. They are given as CIF files. Memory is the resident size of this process and all that it started, sampled once a
second; shared libraries count once for each process. The exit code is 1 if a result is missing, damaged or wrong.
"""

import argparse
import random
import statistics
import sys
import tempfile
import threading
import time
import warnings
from contextlib import ExitStack, suppress
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import psutil
from pymatgen.core import Structure

import measured
import spingraph_ext
from spingraph_ext.workflows import generate_batch, read_batch

KILL_AT = 0.3  # the share of the batch that is done when a worker is killed
STRETCHES = 10  # memory is reported for this many parts of the batch
CHECKED = 40  # results that are compared with a direct call, half of them from just after the kill


class Watch(threading.Thread):
    """Samples the memory and CPU time of this process and all that it started."""

    def __init__(self):
        super().__init__(daemon=True)
        self.share_done = 0.0
        self.memory = []  # (share done, bytes in all, bytes of this process)
        self.cpu_seconds = {}  # by process

    def run(self):
        driver = psutil.Process()
        while True:
            total = 0
            for process in [driver, *driver.children(recursive=True)]:
                with suppress(psutil.Error):
                    total += process.memory_info().rss
                    self.cpu_seconds[process] = sum(process.cpu_times()[:2])
            self.memory.append((self.share_done, total, driver.memory_info().rss))
            time.sleep(1)


def write_crystals(folder, count):
    cases, generator = measured.cases(), random.Random(0)
    generator.shuffle(cases)
    folder.mkdir()
    for number, case in enumerate(islice(cycle(cases), count)):
        lattice = np.array(case["lattice"]) * generator.uniform(0.98, 1.02)
        Structure(lattice, case["species"], case["positions"]).to(folder / f"{number:05}_{case['id']}.cif")


def kill_a_worker(client):
    """End one of our own cluster's workers without warning, as a lack of memory would."""
    psutil.Process(next(iter(client.cluster.workers.values())).pid).kill()


def outcome(call):
    """The moments of each structure, or None for a refusal."""
    try:
        return [structure.moments for structure in call()]
    except spingraph_ext.SpinGraphError:
        return None


def faults(batch, folder, call, killed_at):
    """What is missing from the folder, cannot be read, or is not what a direct call gives."""
    stored = {entry.name: entry for entry in read_batch(folder)}
    yield from (f"{entry.name} has no file" for entry in batch if entry.name not in stored)
    if (files := len(list(folder.iterdir()))) != len(batch):
        yield f"the folder has {files} files"
    for entry in stored.values():
        if entry.status not in ("done", "failed") or len(entry.path.read_bytes().splitlines()) != entry.count + 1:
            yield f"{entry.name}: {entry.status}, or cut short. {entry.message}"
    in_time = sorted(stored.values(), key=lambda entry: entry.path.stat().st_mtime)
    sample = random.Random(0).sample(in_time, min(CHECKED // 2, len(in_time))) + in_time[killed_at:][: CHECKED // 2]
    for entry in sample + [entry for entry in in_time if entry.status == "failed"]:
        direct = outcome(lambda entry=entry: call(entry.name))
        kept = outcome(lambda entry=entry: entry.structures) if entry.status == "done" else None
        if direct is None or kept is None:
            same = direct is kept
        else:
            same = len(direct) == len(kept) and all(map(np.allclose, direct, kept))
        if not same:
            yield f"{entry.name} differs from a direct call"


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--local", action="store_true", help="local processes in place of Dask; none is killed")
    parser.add_argument("--generate", action="store_true", help="call generate in place of suggest")
    return parser.parse_args()


def run(arguments, crystals, folder, watch):
    """The batch, with the seconds that it took and that a rerun takes."""
    options = {"suggest": not arguments.generate}
    with ExitStack() as stack:
        if arguments.local:
            options["workers"] = arguments.workers
        else:
            from distributed import Client

            cluster = {"n_workers": arguments.workers, "threads_per_worker": 1, "dashboard_address": None}
            options["executor"] = stack.enter_context(Client(host="127.0.0.1", **cluster))

        def progress(done, total):
            watch.share_done = done / total
            if done == int(KILL_AT * total) and not arguments.local:
                kill_a_worker(options["executor"])
                print(f"killed a worker after {done} crystals", flush=True)

        start = time.perf_counter()
        batch = generate_batch(crystals, folder, progress=progress, **options)
        middle = time.perf_counter()
        generate_batch(crystals, folder, retry_failed=False, **options)
        return batch, middle - start, time.perf_counter() - middle


def main():
    arguments = parse_arguments()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        crystals, folder = Path(scratch, "crystals"), Path(scratch, "results")
        write_crystals(crystals, arguments.count)
        watch, earlier = Watch(), time.process_time()
        watch.start()
        batch, seconds, rerun = run(arguments, crystals, folder, watch)
        cpu_seconds, memory = sum(watch.cpu_seconds.values()) - earlier, np.array(watch.memory)

        print(batch)
        print(f"{len(batch)} crystals in {seconds:.0f} s on {arguments.workers} workers; a rerun takes {rerun:.1f} s")
        times = [entry.seconds for entry in batch]
        print(f"wall time of one crystal: median {statistics.median(times):.2f} s, slowest {max(times):.1f} s")
        each = cpu_seconds / len(batch)
        print(f"CPU time of all processes: {each:.3f} s a crystal, {each * 1e5 / 3600:.1f} core-hours for 100,000")
        stretch = np.minimum(memory[:, 0] * STRETCHES, STRETCHES - 1).astype(int)
        for column, name in ((1, "all processes"), (2, "the calling process")):
            peaks = (f"{memory[stretch == part, column].max() / 1e6:.0f}" for part in np.unique(stretch))
            print(f"peak MB of {name}, by tenths of the batch: {' '.join(peaks)}")
        print(f"result folder: {sum(entry.path.stat().st_size for entry in batch) / 1e6:.0f} MB")
        for message in sorted({entry.message for entry in batch if entry.status != "done"})[:10]:
            print(f"not done: {message}")
        call = spingraph_ext.generate if arguments.generate else spingraph_ext.suggest
        found = list(faults(batch, folder, call, int(KILL_AT * len(batch))))
    print("\n".join(found) or "Every crystal has its whole file, and those compared equal a direct call.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
