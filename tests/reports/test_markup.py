import numpy as np
import pandas as pd

from hulacli.analysis.convergence import COLUMNS
from hulacli.reports.markup import latex, markdown

SUMMARY = pd.DataFrame(
    [[-1.23456, 0.1, -1.4, -1.2, -1.0, 0.01, 512.3, 400, 1.0021], [2e-9, 1e-9, 0, 2e-9, 4e-9, 0, np.nan, 0, np.nan]],
    ["[a|b]\n*c*", r"\input{x}_$--"],
    COLUMNS,
)


def test_markdown():
    rows = [[cell.strip() for cell in line[1:-1].split(" | ")] for line in markdown(SUMMARY).splitlines()]
    assert rows[0] == ["parameter", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]
    assert rows[2] == [r"\[a\|b\] \*c\*", "-1.235", "0.100", "-1.400", "-1.000", "512", "1.002"]
    assert rows[3][0] == r"\\input{x}\_\$--"


def test_latex():
    lines = latex(SUMMARY).splitlines()
    assert lines[2] == r"parameter & mean & sd & 2.5\% & 97.5\% & ESS & R-hat \\"
    assert lines[4].startswith(r"{}[a\textbar{}b] *c* & $-1.235$ & $0.100$")
    assert lines[5].startswith(r"\textbackslash{}input\{x\}\_\$-{}- & $2.000 \times 10^{-9}$")
    assert lines[5].endswith(r"& -- & -- \\")
