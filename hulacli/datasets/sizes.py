"""Reads pack sizes such as "16 OZ", "6 LB 11 OZ" and "12 PK/12 OZ". What could mean two things is not read."""

import re

_OUNCE, _FLUID_OUNCE = 28.349523125, 29.5735295625


def _spellings(amounts: dict[str, float]) -> dict[str, float]:
    return {word: amount for words, amount in amounts.items() for word in words.split()}


_GRAMS = _spellings(
    {
        "oz z ounce": _OUNCE,
        "lb pound": 16 * _OUNCE,
        "g gr gm gram": 1,
        "kg kilo kilogram": 1000,
    }
)
# Labels of liquids say OZ for fluid ounces. The measures are those of the United States.
_MILLILITRES = _spellings(
    {
        "floz oz z ounce": _FLUID_OUNCE,
        "pt pint": 16 * _FLUID_OUNCE,
        "qt quart": 32 * _FLUID_OUNCE,
        "gal ga gallon": 128 * _FLUID_OUNCE,
        "ml": 1,
        "cl": 10,
        "l lt ltr liter litre": 1000,
    }
)
_PIECES = _spellings({"ct count pk pack pc piece ea each load ld roll": 1, "dz doz dozen": 12})
_WORDS = {*_GRAMS, *_MILLILITRES, *_PIECES}

_NUMBER = r"(?:\d{1,4}(?:\.\d*)?|\.\d+)"  # longer numbers are product codes
_WORD = rf"(?:{'|'.join(sorted(_WORDS, key=lambda word: (-len(word), word)))})"
_PACK = r"(?:pk|pack)"  # not CT: "16 OZ/24 CT" may be 24 slices that weigh 16 OZ in all
_FRACTION = r"(?:1/[2348]|2/3|3/4|[357]/8)"
_SIZE = re.compile(
    rf"""(?:[a-wyz]{{1,2}}\ )?                                         # a shelf code, as in "P 16 OZ"
    (?:(?P<packs>\d{{1,3}})\ ?(?:{_PACK}\ ?[/x\ ]|x|/)\ ?)??
    (?:(?:(?P<whole>\d{{1,3}})[\ -])?(?P<fraction>{_FRACTION})|(?P<number>{_NUMBER}))\ ?(?P<word>{_WORD})s?\.?
    (?:(?<!k)\ ?(?P<ounces>{_NUMBER})\ ?oz\.?)?
    (?:\ ?[/x\ ]\ ?(?P<packs_after>\d{{1,3}})\ ?{_PACK})?
    (?:\ (?:pet|btl|bottle|bag|box|can|jar|tub|pkg|fmly))?""",
    re.VERBOSE,
)


def _tidy(text: str) -> str:
    text = re.sub(r"\bfl\.? ?(?=oz)|(?<=\d)fl\.? ?(?=oz)", "fl", " ".join(text.lower().split()))
    text = re.sub(r"(?<=\d),(?=\d\d?(?!\d))", ".", text)
    return f"1 {text}" if text in ("gal", "gallon", "qt", "quart", "pt", "pint") else text


def read_size(text: str, unit: str) -> float | None:
    """The contents of a pack in `unit`, or None if the text does not give them."""
    unit, text = unit.replace(" ", ""), _tidy(text)
    measure = next(each for each in (_GRAMS, _MILLILITRES, _PIECES) if unit in each)
    size = _SIZE.fullmatch(text)
    if not size or size["word"] not in measure or (size["packs"] and size["packs_after"]):
        return None
    if re.search(r"(?<![\d.])\d*0z", text):  # "160Z" is as likely to be 16 OZ mistyped
        return None
    if size["fraction"]:
        top, bottom = map(int, size["fraction"].split("/"))
        if top > 1 and not size["whole"] and size["word"] in ("oz", "floz", "z", "ounce"):  # "3/4 OZ": three of 4 OZ?
            return None
        number = int(size["whole"] or 0) + top / bottom
    else:
        number = float(size["number"])
    amount = number * measure[size["word"]]
    if size["ounces"]:
        if size["word"] not in ("lb", "pound", "pt", "pint", "qt", "quart") or float(size["ounces"]) >= 16:
            return None
        amount += float(size["ounces"]) * measure["oz"]
    return amount * int(size["packs"] or size["packs_after"] or 1) / measure[unit] or None
