"""What decides and records what leaves. It sees counts and drafts, never rows."""
