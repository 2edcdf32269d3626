"""Reading word alignments in the Pharaoh and GIZA++ formats."""

import re
from collections.abc import Iterator

import numpy as np

from fstcore.arrays import Array
from fstcore.building.corpus import Corpus
from fstcore.errors import FormatError, quoted
from fstcore.formats.files import FilePath
from fstcore.formats.lines import read_lines

_Links = list[tuple[int, int]]
_PHARAOH_LINK = re.compile(r"([0-9]{1,9})[-?]([0-9]{1,9})")
_GIZA_WORD = re.compile(r"\s*(\S+)\s+\(\{((?:\s+[0-9]{1,9})*)\s*\}\)")


def read_alignments(
    path: FilePath, source: Corpus, target: Corpus, encoding: str | None
) -> tuple[Array, Array]:
    """Return the source and target word of each link. Sentences past the end of the text are left out."""
    lines = read_lines(path, encoding)
    is_giza = next((line for line in lines if line.strip()), "").lstrip().startswith("# Sentence pair")
    sentences = _giza(lines, path, source, target) if is_giza else _pharaoh(lines, path)
    wanted, read, found = len(source.starts) - 1, 0, []
    for sentence, (number, links) in zip(range(wanted), sentences, strict=False):
        (f, f_end), (e, e_end) = (side.starts[sentence : sentence + 2].tolist() for side in (source, target))
        for i, j in links:
            if not (0 <= i < f_end - f and 0 <= j < e_end - e):
                sizes = f"{f_end - f} source and {e_end - e} target words"
                cause = f"link {i}-{j} lies outside the {sizes}; is the text split as it was aligned?"
                raise FormatError(path, cause, number)
        found += [(f + i, e + j) for i, j in links]
        read += 1
    if read < wanted:
        raise FormatError(path, f"it aligns {read} sentences, but the text has {wanted}")
    positions = np.array(found, np.int64).reshape(-1, 2)
    return source.words[positions[:, 0]], target.words[positions[:, 1]]


def _pharaoh(lines: list[str], path: FilePath) -> Iterator[tuple[int, _Links]]:
    for number, line in enumerate(lines, 1):
        links = []
        for field in line.split():
            if not (match := _PHARAOH_LINK.fullmatch(field)):
                raise FormatError(path, f'{quoted(field)} is not a link such as "0-1"', number)
            links.append((int(match[1]), int(match[2])))
        yield number, links


def _giza(lines: list[str], path: FilePath, source: Corpus, target: Corpus) -> Iterator[tuple[int, _Links]]:
    """Read an A3 file, run in either direction. Its third lines list one side's words with their links."""
    numbered = enumerate(lines, 1)
    records = [(n, line) for n, line in numbered if line.lstrip().startswith("NULL") and "({" in line]
    parsed = []
    for number, line in records:
        if _GIZA_WORD.sub("", line).strip():
            raise FormatError(
                path, 'expected words with their links, such as "NULL ({ }) the ({ 1 })"', number
            )
        parsed.append((number, _GIZA_WORD.findall(line)[1:]))
    listed = [word for _, words in parsed[:100] for word, _ in words]
    in_target, in_source = (sum(word in side.symbols for word in listed) for side in (target, source))
    lists_target = in_target >= in_source
    for number, words in parsed:
        links = [(int(other) - 1, own) for own, (_, others) in enumerate(words) for other in others.split()]
        yield number, links if lists_target else [link[::-1] for link in links]
