"""What `hula prepare` dropped, and where its prices came from, as text."""

from typing import Any

from hulacli.errors import listing
from hulacli.reports.text import table


def preparation_text(report: dict[str, Any]) -> str:
    cases, others = report["cases"], report["cases"] * (len(report["brands"]) - 1)
    rows = [["rows read", f"{report['rows']:,}"]]
    rows += [[f"dropped: {reason}", f"{count:,}"] for reason, count in report["dropped"].items() if count]
    rows += [["cases", f"{cases:,}"]]
    brands = [["brand", "cases", "share"]]
    brands += [[name, f"{count:,}", f"{count / cases:.1%}"] for name, count in report["brands"].items()]
    prices = [["prices from", "bought", "share", "not bought", "share"]]
    for entry in report["prices"]:
        own, other = entry["bought"], entry["not_bought"]
        name = f"the same {' and '.join(entry['level'])}" if entry["level"] else "all purchases"
        prices.append([name, f"{own:,}", f"{own / cases:.1%}", f"{other:,}", f"{other / others:.1%}"])
    parts = [table(rows), table(brands), table(prices)]
    if unread := report["unread_sizes"]:
        parts.append(
            f"{sum(unread.values()):,} purchases have no readable size, so they count as choices but give no price:\n"
            + listing((f"{text!r} ({count:,})" for text, count in unread.items()), 5)
        )
    return "\n\n".join(parts)
