"""The mathematics that needs no rows."""
