"""The config of `hula prepare`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hulacli.config.section import Count, Section

PATH_KEYS = ("purchases.path", "products.path", "output")
MOST_BRANDS = 1000

Unit = Literal["oz", "lb", "g", "kg", "fl oz", "gal", "ml", "l", "count"]


class FileConfig(Section):
    path: str
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    keep_totals: bool | None = None


class PurchasesConfig(FileConfig):
    product: str
    shopper: str
    spend: str
    quantity: str = "1"
    where: str | None = None
    keep: list[str] = []

    @property
    def kept(self) -> list[str]:
        """The shopper is kept too, for `data.person`, unless the output has a column of that name."""
        return self.keep + [self.shopper] * (
            self.shopper.casefold() not in map(str.casefold, ["row", "brand", *self.keep])
        )


class ProductsConfig(FileConfig):
    product: str | None = None
    brand: str
    size: str | None = None
    unit: Unit | None = None
    where: str | None = None

    @model_validator(mode="after")
    def _unit_of_something(self) -> Self:
        if self.unit and not self.size:
            raise ValueError("`unit` needs `size`, the column that holds sizes such as 16 OZ")
        return self


class PrepareConfig(Section):
    purchases: PurchasesConfig
    products: ProductsConfig
    brands: Annotated[int, Field(ge=2, le=MOST_BRANDS)] | list[str] = 10
    prices: list[list[str]]
    fewest_purchases: Count = 1
    output: str | None = None

    @field_validator("brands")
    @classmethod
    def _brands(cls, value: int | list[str]) -> int | list[str]:
        if isinstance(value, list) and not 2 <= len(set(value)) == len(value) <= MOST_BRANDS:
            raise ValueError(f"list from 2 to {MOST_BRANDS} different brands")
        return value

    @field_validator("prices", mode="before")
    @classmethod
    def _levels(cls, value: Any) -> Any:
        if not (isinstance(value, list) and value and all(isinstance(level, list) for level in value)):
            raise ValueError("should be a list of lists of columns, as in [[store, week], [store], [week], []]")
        return value

    @field_validator("prices")
    @classmethod
    def _finest_first(cls, levels: list[list[str]]) -> list[list[str]]:
        for position, level in enumerate(levels):
            if level in levels[:position] or [] in levels[:position]:
                raise ValueError(f"[{', '.join(level)}] would never be used. List each level once, and [] last")
        return levels
