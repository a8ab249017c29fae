"""Whole chains over HTTP, again and again."""
