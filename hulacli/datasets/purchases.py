"""The pass over a log of purchases that joins it to the products, filters it, and counts what it drops."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.config.prepare import PurchasesConfig
from hulacli.data.cells.frames import Frame
from hulacli.data.covariates.terms import expression_of
from hulacli.data.tables.sources import Source
from hulacli.datasets.products import Products, keys_of
from hulacli.numerics.arrays import Array

_MIXER = np.int64(0x2545F4914F6CDD1D)


def _cells(keys: list[Array], size: int) -> Array:
    """One key for each combination of several ids, and 0 where any is missing."""
    cells, known = np.ones(size, np.int64), np.ones(size, bool)
    for key in keys:
        cells, known = cells * _MIXER + key, known & (key != 0)
    return cells * known


class Purchases:
    """Gives tables of `row`, `shopper`, `product`, `log_price`, a `cell<i>` for each price level, and `kept<i>`.

    `bought` [product] counts the purchases that were kept. `kinds` has the type of each kept column that a text file
    holds as numbers.
    """

    def __init__(self, config: PurchasesConfig, levels: list[list[str]], source: Source, products: Products) -> None:
        self.config, self.levels, self.source, self.products = config, levels, source, products
        self._where = expression_of(config.where or "true", "purchases.where", source)
        self._spend = expression_of(config.spend, "purchases.spend", source)
        self._quantity = expression_of(config.quantity, "purchases.quantity", source)
        self._places = list(dict.fromkeys(column for level in levels for column in level))
        self.rows = 0
        self.dropped: Counter[str] = Counter()
        self.bought = np.zeros(len(products.brand), int)
        self.kinds: dict[str, str] = {}

    def _keep(self, frame: Frame, product: Array, good: Array, reason: str) -> tuple[Frame, Array]:
        self.dropped[reason] += int((~good).sum())
        return (frame, product) if good.all() else (frame.take(np.flatnonzero(good)), product[good])

    def _filter(self, frame: Frame) -> tuple[Frame, Array]:
        products, keep = self.products, self._keep
        product = products.find(frame, self.config.product)
        frame, product = keep(frame, product, product >= 0, "not in the product table")
        frame, product = keep(frame, product, products.wanted[product], "products.where")
        frame, product = keep(frame, product, products.brand[product] >= 0, "no brand")
        frame, product = keep(frame, product, abs(self._where.numbers(frame)) > 0, "purchases.where")
        amounts = np.array([self._spend.numbers(frame), self._quantity.numbers(frame)])
        positive = ((amounts > 0) & np.isfinite(amounts)).all(axis=0)
        frame, product = keep(frame, product, positive, "spend or quantity not above 0")
        return keep(frame, product, frame.labels(self.config.shopper).codes >= 0, "no shopper")

    def _note_kinds(self, frame: Frame) -> None:
        """A fit takes text in a Parquet file for a category, so numbers from a CSV file have to become numbers."""
        for name in () if frame.typed else self.config.kept:
            column = frame.columns[name]
            if frame.is_text(name) or pc.any(pc.match_substring_regex(column, r"^\s*-?(0\d|\d{16})")).as_py():
                self.kinds[name] = "string"
            elif self.kinds.get(name, "int64") == "int64":
                numbers = frame.numbers(name)
                whole = np.isnan(numbers) | ((numbers == numbers.round()) & (abs(numbers) < 1e15))
                self.kinds[name] = "int64" if whole.all() else "float64"

    def tables(self) -> Iterator[pa.Table]:
        config = self.config
        names = [config.product, config.shopper, *self._places, *config.kept]
        names += [*self._where.columns, *self._spend.columns, *self._quantity.columns]
        for whole in self.source.frames(names):
            self.rows += len(whole)
            frame, product = self._filter(whole)
            if not len(frame):
                continue
            self.bought += np.bincount(product, minlength=len(self.bought))
            self._note_kinds(frame)
            amount = self._quantity.numbers(frame) * self.products.size[product]
            keys = {name: keys_of(frame, name) for name in self._places}
            columns = {
                "row": frame.rows,
                "shopper": keys_of(frame, config.shopper) >> 11,  # few enough digits to stay exact as a float
                "product": product,
                "log_price": np.log(self._spend.numbers(frame) / amount),
            }
            for i, level in enumerate(self.levels):
                columns[f"cell{i}"] = _cells([keys[name] for name in level], len(frame))
            yield pa.table(columns | {f"kept{i}": frame.columns[name] for i, name in enumerate(config.kept)})

    def kept_columns(self, frame: Frame) -> dict[str, pa.Array]:
        """The user's columns, from a frame of the tables above."""
        columns = {}
        for i, name in enumerate(self.config.kept):
            kind = self.kinds.get(name, "string")
            as_is = frame.columns[f"kept{i}"]
            columns[name] = (
                as_is if kind == "string" else pa.array(frame.numbers(f"kept{i}"), from_pandas=True).cast(kind)
            )
        return columns
