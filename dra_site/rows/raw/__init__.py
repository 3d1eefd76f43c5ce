"""From a site's own OMOP or Sentinel tables to the rows of a cohort, and its records."""
