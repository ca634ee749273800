"""Evaluates a model's expressions on a block of cases."""

import numpy as np

from hulacli.data.cells.frames import MISSING, UNKNOWN, Frame
from hulacli.data.checks.suspect_codes import LARGEST_VALUE
from hulacli.data.choices.layouts import Cases
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.terms import Covariate
from hulacli.data.tables.table import Table
from hulacli.numerics.arrays import Array


class Evaluator:
    """Marks the cases that lack something they need."""

    def __init__(self, cases: Cases, table: Table) -> None:
        self.cases, self.table = cases, table
        self.incomplete = np.zeros(len(cases), bool) if cases.choice is None else cases.choice < 0
        self.incomplete |= np.isnan(cases.factors)
        self._frames: dict[int, Frame] = {}
        self._unseen: list[tuple[Covariate, Expression, Frame, Array]] = []

    def _frame(self, position: int) -> Frame:
        """A row for each case: the one that describes this alternative, or any if there is none."""
        if self.cases.wide:
            return self.cases.frame
        if position not in self._frames:
            self._frames[position] = self.cases.frame.take(np.maximum(self.cases.rows[:, position], 0))
        return self._frames[position]

    def read(
        self, covariate: Covariate, expression: Expression, position: int, needed: Array, applies: Array | None = None
    ) -> Array:
        """[case] for one alternative: numbers or positions of levels; 0 or -1 unless it is `needed` and `applies`."""
        frame, needed = self._frame(position), needed if applies is None else needed & applies
        if covariate.levels:
            values = covariate.positions(expression, frame)
            valid = values != MISSING
            if (unseen := needed & (values == UNKNOWN)).any():
                self._unseen.append((covariate, expression, frame, unseen))
        else:
            values = expression.numbers(frame, needed)
            valid = abs(values) < LARGEST_VALUE
        if (bad := needed & ~valid).any():
            first = int(np.flatnonzero(bad)[frame.rows[bad].argmin()])
            state = "too large" if LARGEST_VALUE <= abs(values[first]) < np.inf else "missing or not finite"
            finding = f"`{expression}` is {state} ({frame.cells(expression.columns, first)})"
            fill = f' If it does not apply there, write "fill({expression.text}, 0)".'
            self.table.check_missing(frame, bad, finding, fill * bool(expression.bare_column and not covariate.levels))
            self.incomplete |= bad
        return (
            values if (needed & valid).all() else np.where(needed & valid, values, MISSING if covariate.levels else 0)
        )

    def availability(self, expression: Expression, position: int, present: Array) -> Array:
        flag = self.read(Covariate("availability"), expression, position, present)
        if (flag < 0).any():
            advice = f"Use 0 for an unavailable alternative, or a test such as `{expression} > 0`."
            raise self._frame(position).fault(flag < 0, f"the availability `{expression}` is negative. {advice}")
        return flag != 0

    def read_case(
        self, covariate: Covariate, expression: Expression, offered: Array, applies: Array | None = None
    ) -> Array:
        """[case] for a characteristic, which in long data has to be the same in the rows of all that is offered."""
        if self.cases.wide:
            return self.read(covariate, expression, 0, np.ones(len(offered), bool), applies)
        each = np.column_stack(
            [self.read(covariate, expression, k, needed, applies) for k, needed in enumerate(offered.T)]
        )
        first = each[np.arange(len(each)), offered.argmax(axis=1)]
        varies = ((each != first[:, None]) & offered).any(axis=1) & ~self.incomplete
        if varies.any():
            case = int(varies.argmax())
            rows = self.cases.rows[case][offered[case]]
            other = rows[(each[case] != first[case])[offered[case]].argmax()]
            cells = (self.cases.frame.cells(expression.columns, int(row)) for row in (rows[0], other))
            role = "the characteristic" if "model.characteristics." in expression.key else f"{expression.key},"
            raise self.cases.frame.fault(
                rows,
                f"{role} `{expression}` differs between the rows of one case ({', then '.join(cells)}). "
                "If it varies by alternative, list it under model.attributes.",
            )
        return first

    def finish(self) -> Array:
        """[case]: which are complete. Only those need levels that the model knows."""
        for covariate, expression, frame, unseen in self._unseen:
            self.incomplete |= unseen & self.table.drops_unseen
            covariate.check_seen(expression, frame, unseen & ~self.incomplete)
        return ~self.incomplete
