"""From pooled replies to the next task, or to a finding: the center's half of each analysis."""
