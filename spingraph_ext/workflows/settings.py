"""A calculator's settings as text, so that a resumed search can tell whether its stored energies still compare."""

import hashlib
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real

import numpy as np
from ase.parallel import world

Settings = dict[str, str]

# These say where and how a run reaches its result, and may be changed to get a failed run through.
_WITHOUT_EFFECT = {
    *("txt", "directory", "label", "command", "profile", "restart", "logfile", "verbosity"),  # ASE
    *("maxiter", "mixer", "eigensolver", "parallel", "communicator", "random"),  # GPAW
    *("nelm", "nelmin", "nelmdl", "algo", "ialgo", "time", "imix", "amix", "bmix", "amix_mag", "bmix_mag"),  # VASP
    *("amin", "maxmix", "npar", "ncore", "kpar", "nsim", "lplane", "lwave", "lcharg", "nwrite", "system"),
    *("outdir", "wfcdir", "prefix", "title", "disk_io", "max_seconds", "diagonalization"),  # pw.x
    *("electron_maxstep", "mixing_beta", "mixing_mode", "mixing_ndim"),
}
_LONGEST = 200  # characters; a longer value, such as a list of k-points, is kept as its hash
_DEEPEST = 6  # levels of nested settings; an object may hold itself


def settings_of(calculator: object) -> Settings:
    """The calculator's class and each of its parameters, with nested ones named as in "mode.ecut"."""
    parameters = getattr(calculator, "parameters", {})
    return {"calculator": type(calculator).__name__, **dict(_flat("", parameters, _DEEPEST))}


def changes(stored: Settings, now: Settings) -> list[str]:
    """Each setting that differs, in words."""
    names = [name for name in stored | now if stored.get(name) != now.get(name)]
    return [f"{name} was {stored.get(name, 'not set')} and is {now.get(name, 'not set')}" for name in names]


def _flat(name: str, value: object, depth: int) -> Iterator[tuple[str, str]]:
    if depth and hasattr(value, "todict"):
        value = value.todict()
    if depth and isinstance(value, Mapping):
        for key, item in value.items():
            if str(key).lower() not in _WITHOUT_EFFECT and item is not None:
                yield from _flat(f"{name}.{key}".lstrip("."), item, depth - 1)
    else:
        text = _text(value, depth)
        yield name, text if len(text) <= _LONGEST else f"#{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _text(value: object, depth: int) -> str:
    """The same text for 400 and 400.0, and for a tuple, list or array. It never holds an address in memory."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | bool | os.PathLike):
        return str(value)
    if isinstance(value, Real):
        return f"{float(value) + 0.0:.10g}"
    if depth and isinstance(value, list | tuple):
        return f"[{', '.join(_text(item, depth - 1) for item in value)}]"
    if depth and (isinstance(value, Mapping) or hasattr(value, "todict")):
        return f"{{{', '.join(f'{name}: {text}' for name, text in sorted(_flat('', value, depth)))}}}"
    return getattr(value, "__name__", type(value).__name__)


def log_file(calculator: object) -> str | None:
    """The file that a GPAW calculator has opened for its log, named as the factory named it."""
    name = getattr(getattr(getattr(calculator, "log", None), "fd", None), "name", None)
    return name if isinstance(name, str) and os.path.isfile(name) else None


@contextmanager
def kept_safe(log: str | None) -> Iterator[None]:
    """Move an earlier run's log aside for a moment, because GPAW empties it as soon as a calculator is made."""
    if log is None or world.rank != 0 or not os.path.isfile(log):
        yield
        return
    aside = f"{log}.{secrets.token_hex(4)}"
    os.replace(log, aside)
    try:
        yield
    finally:
        os.replace(aside, log)
