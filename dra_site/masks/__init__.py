"""Secure sums: what the gate has passed goes under masks, and counts go to the other sites."""
