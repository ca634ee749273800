"""The findings of `hula check`, for the terminal and for the report."""

import json
from typing import Any

import pandas as pd

from hulacli.analysis.misfit.findings import Finding, ModelCheck
from hulacli.errors import InputError
from hulacli.reports import text
from hulacli.reports.choice_charts import share_chart
from hulacli.runs.checking import check_run
from hulacli.runs.run import Run

_BAR = 30


def _heading(finding: Finding) -> str:
    size = f"Mending that would add about {finding.gain:.2g} to the log-score (z = {finding.z:.1f})."
    return f"{finding.kind}: {finding.finding} {size}"


def _keys(finding: Finding) -> str:
    """JSON is YAML, so each value can go into a config as it is."""
    return "\n".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in finding.remedy.items())


def _picture(finding: Finding) -> str:
    """Bars to the left for groups that were chosen less than predicted, and to the right for more."""
    rows = [[finding.across, "chosen", "predicted", ""]]
    gaps = [row["observed"] - row["predicted"] for row in finding.picture]
    for row, gap in zip(finding.picture, gaps):
        length = round(_BAR / 2 * gap / (max(map(abs, gaps)) or 1.0))
        bar = ("-" * -length).rjust(_BAR // 2) + "|" + ("+" * length).ljust(_BAR // 2)
        rows.append([row["group"], f"{row['observed']:.3f}", f"{row['predicted']:.3f}", bar])
    return text.table(rows)


def check_text(check: ModelCheck) -> str:
    parts = [text.paragraph(check.verdict)]
    for each in check.findings:
        parts += [text.paragraph(_heading(each)), _picture(each), "remedy  " + _keys(each).replace("\n", "\n        ")]
    return "\n\n".join([*parts, *map(text.paragraph, check.notes)])


def check_section(run: Run, trusted: bool) -> dict[str, Any]:
    """What report.html needs."""
    try:
        if not trusted:
            raise InputError("The draws cannot be trusted yet.")
        check = check_run(run)
    except InputError as error:
        return {"verdict": f"The model was not checked. {error}", "findings": [], "notes": []}
    findings = [
        (_heading(x), x.across, share_chart(pd.DataFrame(x.picture).set_index("group")), _keys(x))
        for x in check.findings
    ]
    return {"verdict": check.verdict, "findings": findings, "notes": check.notes}
