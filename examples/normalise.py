"""Turn written text into spoken words, with a tagger and a verbaliser of WeTextProcessing.

python examples/normalise.py tagger.fst verbalizer.fst [INPUT] [--lang en|zh] [--post GRAMMAR]...

The wheel of the `wetext` package has such grammars, in wetext/fsts/en/tn. The tagger turns "3/4/2021" into
date { month: "march" day: "four" year: "twenty twenty one" }. The verbaliser reads the fields in the order in
which they are spoken, so they are reordered in between, and the two cannot simply be applied in a row.
--post applies a further grammar to the result, such as that wheel's tag_oov.fst.
"""

import argparse
import re
import sys

import fstcore

# The fields that are not spoken as they are written, in the order that each language's verbaliser reads.
SPOKEN_ORDER = {
    "en": {
        "date": ["preserve_order", "text", "day", "month", "year"],
        "money": ["integer_part", "fractional_part", "quantity", "currency_maj"],
    },
    "zh": {
        "date": ["year", "month", "day"],
        "fraction": ["denominator", "numerator"],
        "measure": ["denominator", "numerator", "value"],
        "money": ["value", "currency"],
        "time": ["noon", "hour", "minute", "second"],
    },
}
FIELD = re.compile(r'(\w+): "((?:[^"\\]|\\.)*)"')
TOKEN = re.compile(rf"(\w+) {{((?: *{FIELD.pattern})*) *}}")


def reordered(token: re.Match[str]) -> str:
    """Return one of the tagger's tokens with its fields in the verbaliser's order."""
    kind, fields = token[1], dict(FIELD.findall(token[2]))
    first = [] if fields.get("preserve_order") == "true" else SPOKEN_ORDER[given.lang].get(kind, [])
    names = [name for name in first if name in fields] + [name for name in fields if name not in first]
    return " ".join([kind, "{", *(f'{name}: "{escaped(fields[name])}"' for name in names), "}"])


def escaped(value: str) -> str:
    """Escape a value a second time, as wetext 0.1.8 does. Leave this out for quotes with no backslash."""
    return value.replace("\\", "\\\\").replace('"', '\\"')


def decoder_of(path: str) -> fstcore.Decoder:
    # The grammars have many ties, and their authors tested them with OpenFst's choice.
    return fstcore.Decoder(fstcore.read(path), tokens="bytes", ties="openfst")


parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("tagger")
parser.add_argument("verbaliser")
parser.add_argument("input", nargs="?", help="a file of lines; by default, standard input")
parser.add_argument("--lang", choices=list(SPOKEN_ORDER), default="en", help="the grammars' language")
parser.add_argument("--post", action="append", default=[], metavar="GRAMMAR", help="apply this last")
given = parser.parse_args()

lines = fstcore.read_lines(given.input)
texts = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
for stage, grammar in enumerate([given.tagger, given.verbaliser, *given.post]):
    if stage == 1:
        texts = {number: TOKEN.sub(reordered, tagged) for number, tagged in texts.items()}
    paths = decoder_of(grammar).viterbi(list(texts.values()))
    for number, path in zip(list(texts), paths, strict=True):
        if path.output is None:
            print(f"line {number} is left as it is; in {grammar}, {path.reason}", file=sys.stderr)
            del texts[number]
        else:
            texts[number] = path.output.strip()

for number, line in enumerate(lines, 1):
    print(texts.get(number, line))
