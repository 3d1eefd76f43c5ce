"""The report: one HTML page with its workbook and figures, made from the result tables alone."""
