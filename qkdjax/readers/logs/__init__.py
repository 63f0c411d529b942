"""Recorded disturbances: their readers, and the script of events that they give."""
