"""The many ways of writing one label or one number."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?"
# These are missing values among numbers, and ordinary labels among words.
MISSING_MARKS = ("na", "n/a", "#n/a", "<na>", "nan", "null", ".")
DASHES = ("-", "--", "–", "—")

_NUMBER = re.compile(NUMBER)
_NUMBER_LIKE = re.compile(r"[-+(−]?[$€£¥]? ?[-−]?\d[\d.,'’ ]*[$€£%)-]?")
_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d)[t ](\d\d:\d\d)(:\d\d)?(?:\.0+)?z?")
_TRUTHS = {"true": "1", "false": "0"}
_ANSWERS = {"yes": "1", "no": "0"}


def tidy(label: str) -> str:
    """A label without stray spaces or the apostrophe that guards it from a spreadsheet, with accents composed."""
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).replace("\ufeff", "").replace("\u200b", "")
    label = " ".join(label.replace("\0", "").split())
    return label[1:] if label.startswith(("'=", "'+", "'-", "'@")) else label


def folded(name: str) -> str:
    """What is left of a name when spaces and letter case are ignored."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def is_missing_mark(label: str) -> bool:
    return label.lower() in MISSING_MARKS


def is_number(label: str) -> bool:
    return bool(_NUMBER.fullmatch(label))


def looks_like_number(label: str) -> bool:
    """True also for 1,200 or $5, but not for 8 GB, which may well be a label."""
    return is_number(loose_form(label)) or bool(_NUMBER_LIKE.fullmatch(label))


def loose_form(label: str) -> str:
    """What is left of a label when spaces, letter case and the spelling of a number or a time are ignored."""
    text = folded(label)
    if is_number(text):
        number = Decimal(text).normalize() + 0
        return text if len(text) > 28 else f"{number:f}"  # Decimal would round a longer one
    if time := _TIMESTAMP.fullmatch(text):
        return f"{time[1]} {time[2]}{time[3] or ':00'}".removesuffix(" 00:00:00")
    return _TRUTHS.get(text, text)


def merge_spellings(counts: Mapping[str, float]) -> tuple[dict[str, float], list[list[str]]]:
    """The counts under the commonest spelling of each label, and the groups of words that were merged."""
    groups: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        groups.setdefault(loose_form(label), []).append(label)
    merged = {}
    for group in groups.values():
        merged[re.sub(r"^(-?\d+)\.0*$", r"\1", group[0])] = sum(counts[label] for label in group)
    return merged, [group for form, group in groups.items() if len(group) > 1 and not is_number(form)]


def parse_numbers(text: pa.Array, answers: bool = True) -> tuple[pa.Array, pa.Array | None]:
    """Text as float64, and a mask of the cells that are neither numbers nor missing, if there are any.

    True and false are 1 and 0, and so are yes and no if `answers` is set.
    """
    try:
        return text.cast(pa.float64()), None
    except pa.ArrowInvalid:
        encoded = text.dictionary_encode()
    words = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(encoded.dictionary)), "−", "-")
    for word, digit in (_TRUTHS | _ANSWERS if answers else _TRUTHS).items():
        words = pc.if_else(pc.equal(words, word), digit, words)
    valid = pc.match_substring_regex(words, f"^(?:{NUMBER}|[-+]?inf(?:inity)?)$")
    junk = pc.invert(pc.or_(valid, pc.is_in(words, pa.array(["", "none", *MISSING_MARKS]))))
    numbers = pc.if_else(valid, words, None).cast(pa.float64()).take(encoded.indices)
    return numbers, junk.take(encoded.indices).fill_null(False) if pc.any(junk).as_py() else None


def number_advice(word: str) -> str:
    """What to do about a cell that should have been a number."""
    if re.match(r"\d{4}-\d\d-\d\d", word):
        return "A date can be compared with one in quotes, as in date < '2024-03-01'."
    if re.search(r"\d", word) and not word.startswith("#"):  # as #DIV/0! does
        return "Write one number in each cell, in full, such as -1234.5, $1,234.50, 15% or 12 min."
    return "Correct it, or list it in data.missing_codes if the value is missing."
