"""The formulas of `derive` and `where`. They are data: nothing in them is ever run as code."""
