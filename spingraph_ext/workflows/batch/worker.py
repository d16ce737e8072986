"""The process that generates the structures of one crystal after another. It can be killed at any time.

Requests and replies are pickles on the pipes that it gets as standard input and output, which only its parent holds.
"""

import json
import os
import pickle
import queue
import sys
import threading
import warnings
from importlib import import_module
from typing import Any, BinaryIO


def serve() -> None:
    """Reply None when ready, and then (status, message, structures as JSON text, warnings) to each request."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever a library prints must not reach the replies
    # On Windows, loading an extension module inspects standard input, and hangs while a thread waits to read it.
    pipe = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())

    from monty.json import MontyEncoder

    from spingraph_ext.adapters.convert import as_magnetic
    from spingraph_ext.adapters.structure import MagneticStructure
    from spingraph_ext.api.generation import generate
    from spingraph_ext.api.suggestion import suggest
    from spingraph_ext.errors import SpinGraphError, SpinGraphWarning

    import_module("spingraph_ext.io.files")  # now, so that loading the readers does not count against a time-out

    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, requests), daemon=True).start()
    _send(replies, None)
    while True:
        request = requests.get()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SpinGraphWarning)
            try:
                folder, crystal, options = pickle.loads(request)
                if os.path.isdir(folder):
                    os.chdir(folder)
                results: Any = (suggest if options.pop("suggest", False) else generate)(crystal, **options)
                status, cause = "done", ""
                structures = (one if isinstance(one, MagneticStructure) else as_magnetic(one) for one in results)
                texts = [json.dumps(structure.as_dict(), cls=MontyEncoder) for structure in structures]
            except Exception as error:
                cause = str(error) if isinstance(error, SpinGraphError) else f"{type(error).__name__}: {error}"
                status, texts = "failed", []
        for_users = (str(warning.message) for warning in caught if issubclass(warning.category, UserWarning))
        _send(replies, (status, cause, texts, tuple(dict.fromkeys(for_users))))


def _listen(pipe: BinaryIO, requests: queue.SimpleQueue[bytes]) -> None:
    """Pass on the requests, and end the process, even in the middle of a crystal, when the parent is gone."""
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        os._exit(0)


def _send(replies: BinaryIO, reply: Any) -> None:
    pickle.dump(reply, replies)
    replies.flush()


if __name__ == "__main__":
    serve()
