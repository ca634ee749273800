"""The product table, held in memory: each product's brand and size, and whether it passes the filter."""

import re

import numpy as np
import pandas as pd

from hulacli.config.prepare import ProductsConfig
from hulacli.data.cells.frames import Frame
from hulacli.data.cells.spelling import loose_form, merge_spellings
from hulacli.data.covariates.terms import expression_of
from hulacli.data.tables.sources import Source
from hulacli.datasets.sizes import read_size
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_WHOLE = re.compile(r"0*(\d+)(?:\.0*)?")


def _plain_id(label: str) -> str:
    whole = _WHOLE.fullmatch(label)
    return whole[1] if whole else label


def keys_of(frame: Frame, column: str) -> Array:
    """A 64-bit key for each row's id, and 0 where it is missing. 0012, 12 and 12.0 are the same id."""
    labels = frame.labels(column)
    keys = pd.util.hash_array(np.array([_plain_id(level) for level in labels.levels], object), categorize=False)
    return np.append(keys.view(np.int64), 0)[labels.codes]


def texts_of(frame: Frame, column: str) -> Array:
    labels = frame.labels(column)
    return np.array([*labels.levels, ""], object)[labels.codes]


class Products:
    """By position: `wanted`, `brand` (into `brands`, or -1), `size` (NaN if unknown) and `size_text`."""

    def __init__(self, config: ProductsConfig, id_column: str, source: Source) -> None:
        self.config = config
        self._where = expression_of(config.where or "true", "products.where", source)
        self._size = None if config.unit else expression_of(config.size or "1", "products.size", source)
        sizes = self._size.columns if self._size else [str(config.size)]
        names = [id_column, config.brand, *self._where.columns, *sizes]
        pieces = [self._read(frame, id_column) for frame in source.frames(names)]
        if not any(piece["wanted"].any() for piece in pieces):
            cause = f"products.where: `{config.where}` leaves no product of" if config.where else "No product is in"
            raise InputError(f"{cause} {source.name}.")
        table = pd.concat(pieces)
        # A fit takes "Barilla" and "BARILLA" for one alternative, so they have to be one brand.
        counts = table["brand"].value_counts().to_dict()
        usual = {loose_form(name): name for name in merge_spellings(counts)[0]}
        table["brand"] = table["brand"].map({name: usual[loose_form(name)] for name in counts})
        table = table.drop_duplicates(["key", "wanted", "brand", "size"])
        if len(repeats := table[table["key"].duplicated(keep=False)]):
            same = repeats[repeats["key"] == repeats["key"].iloc[0]]
            raise InputError(
                f"{source.locate(same['row'].to_numpy())}: the product {same['id'].iloc[0]} is listed more than once, "
                "with different details. Keep one row for each product."
            )
        self._index = pd.Index(table["key"])
        self.wanted, self.size, self.size_text = (table[name].to_numpy() for name in ("wanted", "size", "size_text"))
        self.brand, brands = pd.factorize(table["brand"].mask(table["brand"] == ""))
        self.brands: list[str] = list(brands)

    def _read(self, frame: Frame, id_column: str) -> pd.DataFrame:
        config, wanted = self.config, abs(self._where.numbers(frame)) > 0
        size, size_text = np.full(len(frame), np.nan), np.full(len(frame), "", object)
        chosen = frame.take(np.flatnonzero(wanted))
        if not self._size:
            labels = chosen.labels(str(config.size))
            amounts = [read_size(level, str(config.unit)) for level in labels.levels]
            size[wanted] = np.array([*amounts, None], float)[labels.codes]
            size_text[wanted] = texts_of(chosen, str(config.size))
        else:
            try:
                size[wanted] = self._size.numbers(chosen)
            except InputError as error:
                raise InputError(f"{error} For sizes such as 16 OZ, set products.unit.") from None
        columns = {
            "key": keys_of(frame, id_column),
            "id": texts_of(frame, id_column),
            "row": frame.rows,
            "wanted": wanted,
            "brand": np.where(wanted, texts_of(frame, config.brand), ""),
            "size": np.where((size > 0) & np.isfinite(size), size, np.nan),
            "size_text": size_text,
        }
        return pd.DataFrame(columns)[columns["key"] != 0]

    def find(self, frame: Frame, column: str) -> Array:
        """The position of each row's product, or -1."""
        return self._index.get_indexer(keys_of(frame, column))
