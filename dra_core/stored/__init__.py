"""Readers of what earlier releases stored. Nothing is written in those formats."""
