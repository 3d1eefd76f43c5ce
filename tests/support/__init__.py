"""What the tests share: networks of sites, a carrier, file writers and reference data."""
