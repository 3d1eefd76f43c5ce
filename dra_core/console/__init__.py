"""What both commands need around their work: options, the log, templates and waiting."""
