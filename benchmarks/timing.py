"""How the benchmarks take times: CPU seconds of one thread, with this package's caches emptied first."""

import inspect
import io
import logging
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from time import process_time

from measured import ROOT


def empty_caches():
    """Forget what earlier calls worked out. Caches without arguments stay: they hold the data files, like imports."""
    modules = [module for name, module in sys.modules.items() if name.startswith("spingraph_ext.")]
    for module in modules:
        for value in vars(module).values():
            if callable(value) and hasattr(value, "cache_clear") and inspect.signature(value).parameters:
                value.cache_clear()


def timed(function, *args, **kwargs):
    """CPU seconds of one call, and its result."""
    empty_caches()
    start = process_time()
    result = function(*args, **kwargs)
    return process_time() - start, result


def command_seconds(arguments, folder):
    """CPU seconds of a whole process."""
    process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, arguments))} ended with code {process.returncode}.")
    return usage.ru_utime + usage.ru_stime


def peak_megabytes():
    """The most memory that this process has held, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


@contextmanager
def checkout_of(revision):
    """A temporary folder with the package as it was at a commit of this repository."""
    archive = subprocess.run(["git", "archive", revision, "spingraph_ext"], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def fresh_process(checkout=ROOT):
    """An executor with one new process, which imports the package from a checkout."""
    # A fork server's child counts its own peak memory. A spawned one would inherit ours.
    return ProcessPoolExecutor(1, get_context("forkserver"), _use_checkout, (checkout,))


def _use_checkout(checkout):
    # The process has run the top of the calling script, where ASE may have loaded the installed package as a plugin.
    for name in [name for name in sys.modules if name.partition(".")[0] == "spingraph_ext"]:
        del sys.modules[name]
    sys.path.insert(0, str(checkout))
    import spingraph_ext

    if not Path(spingraph_ext.__file__).is_relative_to(checkout):
        raise RuntimeError(f"The package came from {spingraph_ext.__file__}, not from {checkout}.")
    logging.disable()
    warnings.simplefilter("ignore")
