"""The data blocks of a CIF 1 or CIF 2 text.

gemmi parses strict CIF 1.1. Published files break that in citations and comments, so it is given only the items and
loops that describe the structure, one at a time, with CIF 2 lists quoted.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import isfinite

import gemmi

from spingraph_ext.errors import SpinGraphError, warn
from spingraph_ext.io.decoding import typed_plainly

_WANTED = re.compile(
    r"(?:^|\s)_(?:cell[._](?:length|angle|modulation|wave)|atom_type[._](?:symbol|oxid)|spingraph"
    r"|(?:magnetic_)?atom_site[._](?:label|type_symbol|fract_|cartn_|occupancy|calc_flag|moment|magmom|spin_moment)"
    r"|atom_site[._](?:fourier_wave|(?:displace|occ)_(?:fourier|special))"
    r"|(?:space_group|symmetry)[._](?:symop|equiv|magn_ssg|(?:space_group_)?name_h|it_|int_tables)"
    r"|space_group_spin[._](?:t\w*_spinframe|spinframe|collinear|coplanar|rotation)"
    r"|space_group[._]magn[._](?:ssg|\w+_bns)|magnetic_space_group[._](?:symop|bns_n|transform))",
    re.IGNORECASE,
)
# Other items with these words in their tags are not parsed, but noted, so that none is passed over unawares.
SYMMETRY_WORDS = re.compile(r"^_(?!geom|atom|refln|diffrn|exptl|pd_)\w*(?:space_?group|symmetry|symop)")
MOMENT_WORDS = re.compile(r"^_\w*atom_site\w*(?:moment|magmom|magn|spin|_m[xyz]$)|^_\w*magn\w*_atom_site")
_NAMES = re.compile(r"name_h|bns|it_number|transform_to", re.IGNORECASE)
_TOKEN = re.compile(r"""#.*|'{3}.*?'{3}|"{3}.*?"{3}|'.*?'(?!\S)|".*?"(?!\S)|\[.*\]|\S+""")
_NUMBER = re.compile(r"([+-]?(?:\d+\.{0,2}\d*|\.\d+))(?:\([\d.]*\)?)?(?:[eEdD]([+-]?\d+))?(?:\(\d*\))?([A-Za-z().,]*)")
_QUOTES = str.maketrans("“”‘’", "\"\"''")


def tag_key(tag: str) -> str:
    """One spelling for the dotted and underscore forms of a tag, in any case."""
    return tag.lower().replace(".", "_")


@dataclass
class Block:
    """One data block. Each tag has a list of values, in which None stands for `?` and `.`."""

    name: str
    items: dict[str, list[str | None]] = field(default_factory=dict)
    asked: set[str] = field(default_factory=set)  # the tags that the reader has looked up

    def column(self, *tags: str) -> list[str | None]:
        """The values of the first of the tags that has any; otherwise an empty list."""
        self.asked.update(map(tag_key, tags))
        return next((values for tag in tags if any(values := self.items.get(tag_key(tag), []))), [])

    def value(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)

    def has(self, *prefixes: str) -> bool:
        """Whether a tag that starts with one of the prefixes has a value."""
        return any(tag.startswith(prefixes) and any(values) for tag, values in self.items.items())


def parse_blocks(text: str) -> list[Block]:
    """The data blocks, in order."""
    lines = typed_plainly(text).translate(_QUOTES).split("\n")
    closed = _without_text_fields(lines)
    # A text field left open would swallow the cell. Its lines then pass as stray text after its own tag.
    if not any("_cell" in line.lower() for line in closed):
        closed = lines
    blocks = [Block("")]
    for line_number, rows in _statements(closed):
        if rows[0][0].lower().startswith("data_"):
            blocks.append(Block(rows[0][0][5:]))
            rows = [rows[0][1:]]
        if _WANTED.search(" ".join(token for row in rows for token in row if token[0] == "_")):
            _add(blocks[-1], line_number, rows)
        else:
            _note(blocks[-1], rows)
    return [block for block in blocks if block.items]


def number(text: str | None, what: str) -> float:
    """A number such as 0.25, 1.5(3)e-2 or 1/3. `what` names it in messages."""
    value = float("nan")
    if match := re.fullmatch(r"([+-]?\d{1,9})/([1-9]\d{0,8})", text or ""):
        value = int(match[1]) / int(match[2])
    elif match := _NUMBER.fullmatch((text or "").strip()):
        value = float(f"{match[1].replace('..', '.')}e{match[2] or 0}")
        if match[3] or ".." in match[1]:
            warn(f"{what} is written {text!r} and was read as {value}.")
    if not isfinite(value):
        found = "missing" if text is None else repr(text)
        raise SpinGraphError(f"{what} is {found}. Give a number, with a point as the decimal mark.")
    return value


def _without_text_fields(lines: list[str]) -> list[str]:
    """The lines with each field between semicolons made one value, if the semicolons pair up."""
    marks = [index for index, line in enumerate(lines) if line.startswith(";")]
    if len(marks) % 2 == 0:
        lines = list(lines)
        for first, last in zip(marks[::2], marks[1::2], strict=True):
            words = " ".join([lines[first][1:], *lines[first + 1 : last]]).split()
            short = f'"{" ".join(words)}"' if 0 < len(words) < 20 and '"' not in "".join(words) else "?"
            lines[first : last + 1] = [short, *[""] * (last - first - 1), lines[last][1:]]
    return lines


def _statements(lines: list[str]) -> Iterator[tuple[int, list[list[str]]]]:
    """Each block header, item or loop: the number of its first line, and the tokens of each line."""
    start, in_header = 0, False
    rows: list[list[str]] = []
    for index, line in enumerate(lines, 1):
        tokens = [token for token in _TOKEN.findall(re.sub(r"(?<=\d) (?=\(\d+\))", "", line)) if token[0] != "#"]
        if not tokens:
            continue
        word = tokens[0].lower()
        if rows and (word == "loop_" or word.startswith(("data_", "save_")) or (word[0] == "_" and not in_header)):
            yield start, rows
            rows = []
        start = start if rows else index
        rows.append(tokens)
        in_header = (word == "loop_" or in_header) and (tokens[-1][0] == "_" or tokens[-1].lower() == "loop_")
    if rows:
        yield start, rows


def _add(block: Block, line_number: int, rows: list[list[str]]) -> None:
    tags = [token for row in rows for token in row if token[0] == "_"]
    if rows[0][0].lower() == "loop_":
        if any("xyz" in tag.lower() for tag in tags):  # operations typed as x, y, z without quotes
            rows = [_TOKEN.findall(re.sub(" ?, ?", ",", " ".join(row))) for row in rows]
        rows = _evened(rows, tags, line_number)
    elif len(tags) == 1 and len(rows[0]) > 2:  # a value with spaces and no quotes
        rows = [[tags[0], f'"{" ".join(rows[0][1:])}"']]
    elif len(tags) == 1:  # what follows the value is stray text
        rows = [[*(token for row in rows for token in row), "?"][:2]]
    body = "\n".join(" " + " ".join(map(_as_cif1, row)) for row in rows)
    try:
        parsed = gemmi.cif.read_string(f"data_x\n{body}\n").sole_block()
    except (ValueError, RuntimeError) as error:
        if len(tags) == 1 and _NAMES.search(tags[0]):  # refused later, and only if the operations depend on it
            block.items.setdefault(tag_key(tags[0]), [rows[-1][-1]])
            return
        reason = re.sub(r"^\S*:\d\S*( in data_x:)? ", "", str(error))
        raise SpinGraphError(
            f"The entry for {tags[0]} at line {line_number} is not valid CIF ({reason}). "
            "Check it for a missing value or quote, and that the file is complete."
        ) from error
    for tag in tags:
        nulls = ("?",) if "_fract_" in tag_key(tag) else ("?", ".")  # old ICSD files write a zero coordinate as "."
        values = [
            None if raw in nulls else gemmi.cif.as_string(raw) or "." * (raw == ".") for raw in parsed.find_values(tag)
        ]
        known = block.items.get(tag_key(tag), [])
        if any(known) and any(values) and known != values and _WANTED.match(tag) and not _NAMES.search(tag):
            raise SpinGraphError(f"{tag} is given again, differently, at line {line_number}. Remove one of the two.")
        block.items[tag_key(tag)] = values if any(values) or not known else known


def _note(block: Block, rows: list[list[str]]) -> None:
    """Keep a sample of the values of an item or loop that is not parsed, if it names a symmetry or a moment."""
    tokens = [token for row in rows for token in row if token.lower() != "loop_"]
    tags = [tag_key(token) for token in tokens if token[0] == "_"]
    for place, tag in enumerate(tags):
        if SYMMETRY_WORDS.search(tag) or MOMENT_WORDS.search(tag):
            values = [token.strip("'\" ") for token in tokens[len(tags) + place :: len(tags)]]
            block.items.setdefault(tag, [next((value for value in values if value not in ("", "?", ".")), None)])


def _as_cif1(token: str) -> str:
    if len(token) >= 6 and token[:3] in ("'''", '"""') and token.endswith(token[:3]):
        return f'"{token[3:-3]}"'
    if token[0] in "[]${" or (not token.isascii() and token[0] not in "'\""):
        return '"' + token.replace('"', "'") + '"'
    return token


def _evened(rows: list[list[str]], tags: list[str], line_number: int) -> list[list[str]]:
    """A loop of atoms or moments, one to a line, with the columns after the coordinates padded or cut to fit."""
    header = [row for row in rows if row[0][0] == "_" or row[0].lower() == "loop_"]
    data = rows[len(header) :]
    needed = [index for index, tag in enumerate(tags, 1) if re.search(r"(fract|axis)_[xyzuvw]$", tag.lower())]
    if not needed or all(len(row) % len(tags) == 0 for row in data):
        return rows
    if not all(len(row) >= needed[-1] and row[0][0].isalpha() for row in data):
        return rows
    uneven = [row for row in data if len(row) != len(tags)]
    if any(len(row) > len(tags) and all(map(_NUMBER.fullmatch, row[needed[-1] :])) for row in uneven):
        return rows  # a spare number may have shifted the coordinates
    warn(
        f"In the loop at line {line_number}, the row of {uneven[0][0]} has {len(uneven[0])} values for {len(tags)} "
        "columns. The last columns were taken to be the uneven ones."
    )
    return header + [(row + ["?"] * len(tags))[: len(tags)] for row in data]
