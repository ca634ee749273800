"""From a log of purchases and a product table to a wide choice table."""

import itertools
import logging
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.config.data import DataConfig
from hulacli.config.loading import config_name, load_tree
from hulacli.config.messages import validate
from hulacli.config.prepare import PATH_KEYS, FileConfig, PrepareConfig
from hulacli.data.cells.frames import Frame, Labels
from hulacli.data.tables.grouping import GroupIndex
from hulacli.data.tables.sources import Source
from hulacli.data.tables.table import Table
from hulacli.datasets.prices import Level
from hulacli.datasets.products import Products
from hulacli.datasets.purchases import Purchases
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array
from hulacli.runs.writing import check_new, write_tables

log = logging.getLogger("hulacli")

_UNPRICED = "a brand has no price"


class _Preparation:
    """Reads the log once, into a temporary file of the purchases that pass the filters, and works from that."""

    def __init__(self, config: PrepareConfig, log_source: Source, product_source: Source, scratch: Path) -> None:
        self.config, self.scratch = config, scratch
        self.products = Products(config.products, config.products.product or config.purchases.product, product_source)
        self.purchases = Purchases(config.purchases, config.prices, log_source, self.products)
        self._cells = [f"cell{i}" for i in range(len(config.prices))]

    def _nothing_left(self, advice: str) -> InputError:
        reasons = listing(f"{reason}: {count:,}" for reason, count in self.purchases.dropped.items() if count)
        return InputError(f"No purchase of {self.purchases.source.name} is left ({reasons or 'no rows'}). {advice}")

    def _spool(self) -> Table:
        tables = self.purchases.tables()
        if (first := next(tables, None)) is None:
            raise self._nothing_left("Check the filters, and that both files give products the same ids.")
        path = str(self.scratch / "purchases.parquet")
        write_tables(itertools.chain([first], tables), path)
        return Table(Source(path), DataConfig(), self.scratch)

    def _choose_brands(self) -> None:
        """Sets `brands`, and `position` [product] among them, -1 for the products of other brands."""
        products, wanted = self.products, self.config.brands
        counts = np.bincount(products.brand + 1, self.purchases.bought, len(products.brands) + 1)[1:]
        sold = sorted((-count, name) for name, count in zip(products.brands, counts) if count)
        names = [name for _, name in sold]
        if isinstance(wanted, list):
            found = Labels(np.arange(len(wanted)), wanted).positions(names)
            if (found < 0).any():
                name = wanted[int(found.argmin())]
                hint = suggestion(name, names) or f" The brands are {listing(names, 12)}."
                raise InputError(f"brands: no purchase of '{name}' passes the filters.{hint}")
            self.brands = [names[position] for position in dict.fromkeys(found)]
        else:
            self.brands = names[:wanted]
            if 2 <= len(names) < wanted:
                log.warning("Warning: only %s brands were bought, not %s.", len(names), wanted)
        if len(self.brands) < 2:
            raise InputError(f"Only one brand, {self.brands[0]}, is left, and a choice needs two. Check the filters.")
        names = ["row", "brand", *(f"price_{name}" for name in self.brands), *self.config.purchases.kept]
        if taken := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"purchases.keep: the output already has a column '{taken[0]}'. Take it off the list.")
        among = {name: position for position, name in enumerate(self.brands)}
        self.position = np.array([*(among.get(name, -1) for name in products.brands), -1])[products.brand]
        self.purchases.dropped["another brand"] = int(self.purchases.bought[self.position < 0].sum())

    def _of_the_brands(self, frame: Frame) -> tuple[Array, Array, Array, list[Array]]:
        """Which rows are of the chosen brands, and those rows' brands, log prices and cells."""
        brand = self.position[frame.columns["product"].to_numpy()]
        rows = np.flatnonzero(brand >= 0)
        cells = [frame.columns[name].to_numpy()[rows] for name in self._cells]
        return rows, brand[rows], frame.numbers("log_price")[rows], cells

    def tables(self) -> Iterator[pa.Table]:
        spool = self._spool()
        self._choose_brands()
        levels = [Level(len(self.brands), self.config.fewest_purchases) for _ in self._cells[1:]]
        levels.append(Level(len(self.brands), 1))
        for frame in spool.frames(["product", "log_price", *self._cells]):
            _, brand, log_price, cells = self._of_the_brands(frame)
            for level, cell in zip(levels, cells):
                level.add(cell, brand, log_price)

        self.chosen, unpriced = np.zeros(len(self.brands), int), np.zeros(len(self.brands), int)
        self.sources = np.zeros((len(levels), 2), int)
        for shoppers in GroupIndex(spool, "shopper").groups(spool.source.columns, input_order=True):
            rows, brand, log_price, cells = self._of_the_brands(shoppers.frame)
            logs = np.full((len(self.brands), len(rows)), np.nan)
            filled = [
                level.fill(logs, shoppers.member[rows], cell, brand, log_price) for level, cell in zip(levels, cells)
            ]
            priced = np.flatnonzero(~np.isnan(logs).any(axis=0))
            unpriced += np.isnan(logs).sum(axis=1)
            self.purchases.dropped[_UNPRICED] += len(rows) - len(priced)
            self.sources += [(each[brand[priced], priced].sum(), each[:, priced].sum()) for each in filled]
            self.chosen += np.bincount(brand[priced], minlength=len(self.brands))
            if len(priced):
                frame = shoppers.frame.take(rows[priced])
                prices = {f"price_{name}": np.exp(each[priced]) for name, each in zip(self.brands, logs)}
                columns = {"row": frame.columns["row"], "brand": pa.array(self.brands).take(brand[priced])}
                yield pa.table(columns | prices | self.purchases.kept_columns(frame))

        advice = (
            f"Most often it is {self.brands[unpriced.argmax()]} that has no price from another shopper. End `prices` "
            "with [], check products.size and products.unit, or take fewer brands."
        )
        if not self.chosen.any():
            raise self._nothing_left(advice)
        if unpriced.any():
            log.warning("Warning: %s purchases are dropped. %s", f"{self.purchases.dropped[_UNPRICED]:,}", advice)

    def report(self) -> dict[str, Any]:
        products, bought, unread = self.products, self.purchases.bought, Counter[str]()
        for product in np.flatnonzero((self.position >= 0) & np.isnan(products.size) & (bought > 0)):
            unread[products.size_text[product]] += int(bought[product])
        return {
            "rows": self.purchases.rows,
            "dropped": dict(self.purchases.dropped),
            "cases": int(self.chosen.sum()),
            "brands": dict(zip(self.brands, self.chosen.tolist())),
            "prices": [
                {"level": level, "bought": own, "not_bought": every - own}
                for level, (own, every) in zip(self.config.prices, self.sources.tolist())
            ],
            "unread_sizes": dict(unread.most_common()),
        }


def _open(config: FileConfig, origin: str, block: str) -> Source:
    source = Source(config.path)
    source.configure(validate(DataConfig, config.model_dump(include=set(FileConfig.model_fields)), origin, block))
    return source


def _reworded(message: str) -> str:
    """The readers give their advice in the keys of a fit's config."""
    return re.sub(
        r"\bdata\.(?=(encoding|decimal|sheet|keep_totals)\b)| A covariate that mixes [^.]*data\.categorical lists it\.",
        "",
        message,
    )


def prepare(
    source: str | Path | Mapping[str, Any],
    output: str | Path | None = None,
    *,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write the choice table to `output`, else to the config's, else to standard output, and return the report."""
    origin = config_name(source)
    config = validate(PrepareConfig, load_tree(source, overrides, PATH_KEYS), origin)
    path = str(output or config.output or "-")
    sources = _open(config.purchases, origin, "purchases"), _open(config.products, origin, "products")
    check_new([path], [origin, *(str(file) for each in sources for file in each.files)], overwrite)
    log.info("Reading %s.", sources[0].name)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            preparation = _Preparation(config, *sources, Path(scratch))
            write_tables(preparation.tables(), path)
        except InputError as error:
            raise InputError(_reworded(str(error))) from None
    for note in (note for each in sources for note in each.notes()):
        log.warning("Warning: %s", _reworded(note))
    return preparation.report() | {"output": path}
