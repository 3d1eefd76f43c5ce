"""Rows in, drafts out: the site's half of each analysis."""
