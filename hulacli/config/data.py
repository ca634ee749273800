"""The `data` block of a config."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hulacli.config.section import Section, Whole, check_distinct, named

# The column that long data is given if it has none for the alternative: each row's number within its case.
NUMBER_IN_CASE = "(number in case)"
# The columns that a reshaped survey is given: the row of the file that each of its own comes from, and the task.
FILE_ROW, TASK = "(row)", "task"


class DesignFile(Section):
    """`match` pairs columns of the answers with those of the design."""

    path: str | None = None
    match: Annotated[dict[str, str], BeforeValidator(named), Field(min_length=1)]
    sheet: str | None = None


class DataConfig(Section):
    path: str | None = None
    choice: str | None = None
    rank: str | list[str] | None = None
    best: str | None = None
    worst: str | None = None
    would_buy: str | None = None
    quantity: str | None = None
    design: DesignFile | None = None
    tasks: Annotated[list[Whole], Field(min_length=1)] | None = None
    case: str | list[str] | None = None
    person: str | Literal[False] | None = None
    order: str | None = None
    alternative: str | None = None
    weight: str | None = None
    count: str | None = None
    layout: Literal["long", "wide", "qualtrics"] | None = None
    where: str | None = None
    holdout: Annotated[float, Field(ge=0, lt=1)] | Literal["last"] | None = None
    holdout_by: Literal["case", "person"] | None = None
    holdout_seed: Whole = 0
    test: str | None = None
    missing: Literal["error", "drop"] = "error"
    missing_codes: list[str] | None = None
    categorical: list[str] | None = None
    as_is: list[str] | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    keep_totals: bool | None = None

    @field_validator("categorical", "missing_codes", "as_is", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value

    @field_validator("case", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        if isinstance(value, list):
            check_distinct(value)
        return (value[0] if value else None) if isinstance(value, list) and len(value) < 2 else value

    @field_validator("choice", "rank", "best", "worst", "would_buy", mode="before")
    @classmethod
    def _quoted_pattern(cls, value: Any) -> Any:
        if value in ({"alt": None}, {"task": None}):
            raise ValueError(f'put the pattern in quotes, as in "{{{next(iter(value))}}}"')
        return value

    @field_validator("person", mode="before")
    @classmethod
    def _column_or_false(cls, value: Any) -> Any:
        if (word := str(value).lower()) == "true" or isinstance(value, list | dict):
            raise ValueError("should name the one column that says who chose, or be false if the cases are independent")
        return word != "false" and str(value)

    @field_validator("holdout", mode="before")
    @classmethod
    def _share_or_last(cls, value: Any) -> Any:
        with suppress(TypeError, ValueError):
            if value == "last" or 0 <= float(value) < 1:
                return value
        raise ValueError(f"should be a share that is at least 0 and less than 1, or `last`, not {value!r:.40}")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str) -> str:
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            raise ValueError(
                f"there is no encoding '{value}'. Examples are cp1250, cp1251, gbk and shift_jis"
            ) from None
        return value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.holdout and self.test:
            raise ValueError("give either `holdout` or `test`, not both")
        if self.path == self.test == "-":
            raise ValueError("only one of `path` and `test` can be standard input")
        if not self.person and (self.holdout == "last" or self.holdout_by == "person"):
            key = "holdout: last" if self.holdout == "last" else "holdout_by: person"
            raise ValueError(f"`{key}` needs data.person, the column that says who chose")
        if self.order and not self.person:
            raise ValueError("`order` orders a person's cases, so it needs data.person, the column that says who chose")
        if self.holdout == "last" and self.holdout_by == "person":
            raise ValueError(
                "`holdout: last` holds out one case of each person. `holdout_by: person` goes with a share"
            )
        if self.person and self.person in (*self.picks, self.alternative):
            raise ValueError(f"'{self.person}' cannot be both the person and the choice or the alternative")
        if self.layout == "wide" and self.alternative:
            raise ValueError("`alternative` is for long data. Remove it, or `layout: wide`")
        if len(keys := [key for key in ("choice", "rank", "best", "quantity") if getattr(self, key)]) > 1:
            raise ValueError(f"give either `{keys[0]}` or `{keys[1]}`, not both")
        if isinstance(self.rank, list):
            check_distinct(self.rank)
            if self.long or not self.rank:
                raise ValueError("a list in `rank` is for wide data, and has the column of each place, the best first")
        elif self.rank and self.long == ("{alt}" in self.rank):
            raise ValueError(
                'in wide data `rank` has {alt}, as in "rank_{alt}". Long data has one column for it, and needs `case` '
                "and `alternative`"
            )
        if self.long and self.choice_pattern:
            raise ValueError(f"a `{keys[0]}` with {{alt}} is for wide data. In long data, name the one column")
        return self

    @model_validator(mode="after")
    def _form_is_whole(self) -> Self:
        qualtrics, picks = self.layout == "qualtrics", self.picks
        faults = {
            "`best` and `worst` go together. For the best alone, use `choice`": bool(self.best) != bool(self.worst),
            "`best` and `worst` need a column each, and {alt} or {task} in both or in neither": (
                len(set(picks)) < len(picks) or len({("{alt}" in x, "{task}" in x) for x in picks}) > 1
            ),
            "`would_buy` goes with `choice`": self.would_buy and not self.choice,
            "`quantity` is for long data, and needs `case` and `alternative`": (
                self.quantity and (not self.long or "{task}" in self.quantity)
            ),
            "give either `quantity` or `count`, not both": self.quantity and self.count,
            '`layout: qualtrics` needs an answer with {task}, as in `choice: "Q{task}"`': qualtrics
            and not self.by_task,
            "`layout: qualtrics` finds the profiles itself. Remove `alternative` and `design`": (
                qualtrics and (self.alternative or self.design)
            ),
            "{task} is for a row for each respondent. With `alternative` or `layout: long`, it needs a `design`": (
                self.by_task and self.long and not (qualtrics or self.design)
            ),
            '`tasks` goes with an answer that has {task}, as in `choice: "Q{task}"`': self.tasks and not self.by_task,
        }
        for message in (message for message, wrong in faults.items() if wrong):
            raise ValueError(message)
        check_distinct(self.tasks or [])
        return self

    @property
    def picks(self) -> list[str]:
        """The columns or patterns that each name one alternative of a case: the choice, or the best and the worst."""
        return [text for text in (self.choice, self.best, self.worst) if text]

    @property
    def answers(self) -> list[str]:
        """The same, or those of the ranks or the quantities."""
        return self.rank if isinstance(self.rank, list) else self.picks or [x for x in (self.rank, self.quantity) if x]

    @property
    def ranked_by(self) -> str | None:
        """The key that makes the cases rankings."""
        return next((key for key in ("rank", "best", "would_buy") if getattr(self, key)), None)

    @property
    def by_task(self) -> bool:
        return any("{task}" in text for text in self.answers)

    @property
    def survey_key(self) -> str | None:
        """The first key that asks for one of the forms of a survey."""
        keys = [key for key in ("best", "would_buy", "quantity", "design") if getattr(self, key)]
        keys += ["layout"] * (self.layout == "qualtrics") + ["rank" if self.rank else "choice"] * self.by_task
        return next(iter(keys), None)

    def tidy(self) -> Self:
        """For the table that is made of a row for each respondent, a design file, or Qualtrics's fields."""
        if not (self.by_task or self.design):
            return self
        case = self.case_columns or [FILE_ROW]
        case = case + [TASK] * (self.by_task and TASK not in map(str.lower, case))
        return self.model_copy(update={"case": case, "layout": "long" if self.layout == "qualtrics" else self.layout})

    @property
    def long(self) -> bool:
        return bool(self.alternative) or self.layout in ("long", "qualtrics")

    @property
    def alternative_column(self) -> str:
        """For long data."""
        return self.alternative or NUMBER_IN_CASE

    @property
    def choice_pattern(self) -> bool:
        """Whether the `picks` stand for a column of each alternative."""
        return any("{alt}" in text for text in self.picks)

    @property
    def case_columns(self) -> list[str]:
        return [self.case] if isinstance(self.case, str) else self.case or []

    @property
    def holdout_share(self) -> float:
        return self.holdout if isinstance(self.holdout, float) else 0
