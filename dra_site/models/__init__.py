"""The site's half of each model: from a task and rows to drafts of a reply."""
