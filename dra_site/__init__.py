"""The only code that sees rows: read, sum, check against the policy, reply."""
