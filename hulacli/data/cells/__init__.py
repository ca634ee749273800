"""From the text or the value in a cell to a number or a label."""
