"""One self-contained HTML page, made from the result tables alone."""
