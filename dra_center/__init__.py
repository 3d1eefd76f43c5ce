"""The only code that sees all sites: instruct, combine, step, tabulate, report."""
