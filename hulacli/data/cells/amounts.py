"""Numbers as people write them: with a currency, a percent sign, a unit or separated thousands."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.numerics.arrays import Array

PERCENT = "%"

# Any three capitals will not do: SKU 12 is not money.
_ISO_CODES = (
    "AED|ARS|AUD|BDT|BGN|BHD|BOB|BRL|CAD|CHF|CLP|CNY|COP|CRC|CZK|DEM|DKK|DOP|DZD|EGP|ETB|EUR|GBP|GEL|GHS|GTQ|HKD|HRK|"
    "HUF|IDR|ILS|INR|IQD|IRR|ISK|JOD|JPY|KES|KRW|KWD|KZT|LKR|MAD|MXN|MYR|NGN|NOK|NPR|NZD|OMR|PEN|PHP|PKR|PLN|PYG|QAR|"
    "RMB|RON|RSD|RUB|RWF|SAR|SEK|SGD|THB|TND|TRY|TWD|TZS|UAH|UGX|USD|UYU|VND|XAF|XOF|ZAR|ZMW"
)
_SIGN = "[$£¥¤฿\u20a0-\u20c0＄￡￥]"
_CURRENCY = re.compile(
    rf"(?:[A-Z]{{1,3}} ?)?{_SIGN}|(?i:{_ISO_CODES}|euros?|d?kr|s?fr|rs|rp|zł|kč|руб|грн)\.?|R|RM|TL|Ft|S/\.?|[円元원]"
)
_SAME_CURRENCY = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "₹": "INR", "US$": "USD", "RMB": "CNY"}
# Where these are at home, a comma is never a decimal mark.
_POINT_CURRENCIES = ("$", "USD", "GBP", "¥", "￥", "JPY", "CNY", "円", "元", "INR", "RS", "₩", "KRW")
_WORD = r"(?:[^\W\d_]+\.?(?:(?<=[mt])[23])?)"
_RATE = rf"(?: ?/ ?| per )(?:100 ?)?{_WORD}"
_UNIT = re.compile(rf"(?:°? ?{_WORD}(?: {_WORD})?|[°¢‰\"″′])(?:{_RATE})?|{_RATE}")
# To drop one of these as a unit would make 50k smaller than 30000.
_MULTIPLIER = re.compile(r"(?:[kKMB]|MM|(?i:mn|mln|mio|mrd|bn|tsd|(?:thousand|[mb]illion|lakh|crore)s?))\b")
_PERCENT_SIGNS = ("%", "％", "pct", "percent", "per cent")

_PARTS = (
    r"^(?P<before>[^0-9]*?)(?P<digits>[0-9](?:[0-9.,' ]*[0-9])?|[.,][0-9]+)"
    r"(?:[eE]\+?(?P<exponent>-?[0-9]{1,3}))?(?P<after>.*)$"
)
_DIGITS = {
    mark: rf"^(?:[0-9]*|[1-9][0-9]{{0,2}}(?:(?:[{other}][0-9]{{3}})+|(?: [0-9]{{3}})+|(?:'[0-9]{{3}})+){indian})"
    rf"(?:[{mark}][0-9]+)?$"
    for mark, other, indian in [(".", ",", "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"), (",", ".", "")]
}
_RESPELLINGS = {
    r"[\s\p{Zs}]+": " ",
    r"^ | $|[\x{200b}\x{200e}\x{200f}\x{feff}]": "",
    "[−–‒]": "-",
    "[’ʼ]": "'",
    r"([0-9])[.,]--?": r"\1",  # 5,- for a whole amount
    r"^(\p{Sc}) ?-$|^- ?(\p{Sc})$": r"\1\20",  # how a spreadsheet's accounting format shows zero
    r"^(-?[\pL]{2,3})\.([0-9])": r"\1 \2",  # the point in Rs.500 is not a decimal mark
}


@dataclass(frozen=True)
class Amounts:
    """Cells read by each convention.

    values  for each decimal mark, [cell]: the number, or NaN if by that convention it is none
    units   [cell]: its currency, unit or percent sign, or ""
    """

    values: dict[str, Array]
    units: Array

    @property
    def valid(self) -> Array:
        return ~np.isnan(self.either)

    @property
    def either(self) -> Array:
        """The value by the convention that reads it. Where both do, the point is the decimal mark."""
        return np.where(np.isnan(self.values["."]), self.values[","], self.values["."])

    @property
    def readings(self) -> Array:
        """[decimal mark, cell]: the value by that mark if it reads the cell, and else by the other."""
        return np.array([np.where(np.isnan(each), self.either, each) for each in self.values.values()])

    @property
    def ambiguous(self) -> Array:
        """As 1,234 and 1.234 are."""
        return abs(self.values["."] - self.values[","]) > 0

    def showing(self, mark: str) -> Array:
        """The cells that are numbers only if this is the decimal mark."""
        return self.valid & np.isnan(self.values["," if mark == "." else "."])


def is_currency(unit: str) -> bool:
    return bool(_CURRENCY.fullmatch(unit)) or unit in ("KR", "DKR", "ZŁ", "KČ", "FT")


def goes_with_points(unit: str) -> bool:
    return unit in _POINT_CURRENCIES


def _currency(text: str) -> str:
    name = text.upper().replace(" ", "").removesuffix(".")
    return _SAME_CURRENCY.get(name, name)


def _unit(before: str, after: str) -> str | None:
    """One name for the words around a number, or None if they make it something else, as in Q1 or 4+."""
    if PERCENT in (before, after) or after.lower() in _PERCENT_SIGNS:
        return None if before and after else PERCENT
    if before and not _CURRENCY.fullmatch(before) or _MULTIPLIER.match(after):
        return None
    money = [_currency(before)] if before else []
    if (found := _CURRENCY.match(after)) and re.fullmatch(f"|{_RATE}", after[found.end() :]):
        money, after = [*money, _currency(found[0])], after[found.end() :]
    if after and not (re.fullmatch(_RATE, f" {after.strip()}") if money else _UNIT.fullmatch(after)):
        return None
    after = re.sub(r"\s*(/|\bper )\s*", "/", after).strip().removesuffix(".")
    # 1 hour goes with 2 Hours, but m is not ms, nor is mW MW.
    return "".join(dict.fromkeys(money)) + (after.casefold().removesuffix("s") if len(after) > 2 else after)


@lru_cache(maxsize=4096)
def _sign_and_unit(surroundings: str) -> tuple[float, str]:
    """`surroundings` has a line break in place of the digits. The sign is NaN if they are not those of a number."""
    bare, brackets = re.subn(r"\(([^()]*\n[^()]*)\)", r"\1", surroundings)
    before, _, after = bare.partition("\n")
    before, signs = before.strip("+- "), re.findall("[-+]", before)
    if after.endswith("-") or re.match(r"- ?\W$|- \w+$", after):
        signs.append("-")
        after = after.removesuffix("-") if after.endswith("-") else after[1:]
    unit = _unit(before, after.strip())
    if unit is None or len(signs) + brackets > 1:
        return np.nan, ""
    return -1.0 if brackets or signs == ["-"] else 1.0, unit


def read_amounts(cells: pa.Array) -> Amounts:
    """The digits are parsed as a decimal with an exponent, so 7.3% is the very float that 0.073 is."""
    cells = cells.fill_null("")
    for pattern, replacement in _RESPELLINGS.items():
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    before, digits, exponent, after = (part.fill_null("") for part in pc.extract_regex(cells, _PARTS).flatten())
    surroundings = pc.binary_join_element_wise(before, after, "\n").dictionary_encode()
    found, which = [_sign_and_unit(each) for each in surroundings.dictionary.to_pylist()], surroundings.indices
    signs = np.array([sign for sign, _ in found])[which.to_numpy()]
    units = np.array([unit for _, unit in found], object)[which.to_numpy()]
    powers = pc.if_else(pc.equal(exponent, ""), "0", exponent).cast(pa.int64()).to_numpy() - 2 * (units == PERCENT)
    values = {}
    for mark, pattern in _DIGITS.items():
        valid = pc.and_(pc.match_substring_regex(digits, pattern), pc.not_equal(digits, ""))
        plain = pc.replace_substring(pc.replace_substring_regex(digits, f"[^0-9{mark}]", ""), ",", ".")
        written = pc.binary_join_element_wise(pc.if_else(valid, plain, None), pa.array(powers).cast(pa.string()), "e")
        values[mark] = signs * written.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return Amounts(values, units)


def amounts_in(labels: list[str]) -> Amounts:
    return read_amounts(pa.array(labels, pa.string()))
