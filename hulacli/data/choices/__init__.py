"""From rows to cases: layouts, choices, rankings, weights and people."""
