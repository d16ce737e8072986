"""Runs the examples of the manual, and writes their output and figures into it: python docs/refresh.py [PAGE ...]

A figure that an example saves as NAME.png is copied to docs/images if the page shows images/NAME.png.
docs/examples.py says what counts as an example.
"""

import argparse
import tempfile
import textwrap
import time
from pathlib import Path

from PIL import Image

from examples import IMAGES, PAGES, Example, find_examples, run_page, shown_images

PALETTE_COLOURS = 256  # a palette makes a figure about three times smaller
NEARLY_WHITE = 252  # the palette averages the background with its neighbours, which would leave it grey


def with_outputs(text: str, results: list[tuple[Example, str]]) -> str:
    """The page with these outputs."""
    for example, output in reversed(results):
        block = "\n\n" + textwrap.indent(f"```text\n{output}\n```", example.indent) if output else ""
        start, end = example.output_span
        text = text[:start] + block + text[end:]
    return text


def copy_figure(source: Path, target: Path) -> None:
    if source.suffix != ".png":
        target.write_bytes(source.read_bytes())
        return
    with Image.open(source) as image:
        on_white = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")
    small = on_white.quantize(PALETTE_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    small.putpalette([255 if level >= NEARLY_WHITE else level for level in small.getpalette()])
    small.save(target, optimize=True)


def refresh(page: Path, figures: bool = True) -> str:
    """Rewrite the page, and say what was done."""
    text, start = page.read_text(encoding="utf-8"), time.process_time()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results = list(run_page(page, folder))
        made = sorted(image for image in shown_images(page) if figures and (folder / image).exists())
        for image in made:
            copy_figure(folder / image, IMAGES / image)
    if page.read_text(encoding="utf-8") != text:
        raise SystemExit(f"{page} was edited while its examples ran. Run this again.")
    refreshed = with_outputs(text, results)
    page.write_text(refreshed, encoding="utf-8")
    notes = [f"{len(results)} examples in {time.process_time() - start:.1f} s of CPU time"]
    notes += ["rewritten" if refreshed != text else "unchanged", *made]
    absent = set().union(*(example.absent_extras for example in find_examples(text)))
    return ", ".join(notes + [f"left the examples that need {extra}" for extra in sorted(absent)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE", help="Markdown files (default: all)")
    parser.add_argument("--no-figures", action="store_true", help="leave docs/images as it is")
    args = parser.parse_args()
    for page in args.pages or PAGES:
        print(f"{page.name}: {refresh(page.resolve(), not args.no_figures)}", flush=True)


if __name__ == "__main__":
    main()
