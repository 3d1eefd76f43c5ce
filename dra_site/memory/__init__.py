"""Whom each total that has left was over. It keeps sets, and decides nothing."""
