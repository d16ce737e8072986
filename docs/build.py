"""Builds the manual as a site: python docs/build.py [FOLDER]. It needs the extra `docs`, and no network.

No example is run. A warning, such as a broken link or a page that docs/index.md does not list, fails the build.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DOCS.parent / "build" / "site", metavar="FOLDER")
    folder = parser.parse_args().folder
    try:
        from sphinx.cmd.build import build_main
    except ImportError:
        raise SystemExit('Sphinx is not installed. In the clone, run: pip install ".[docs]"') from None
    with tempfile.TemporaryDirectory() as cache:
        options = ["--quiet", "--fail-on-warning", "--conf-dir", str(DOCS), "--doctree-dir", cache]
        if status := build_main([*options, str(DOCS.parent), str(folder)]):
            raise SystemExit(status)
    shutil.copy(folder / "README.html", folder / "index.html")
    print(f"Open {folder / 'index.html'}")


if __name__ == "__main__":
    main()
