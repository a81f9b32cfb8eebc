"""Readers, sample matching, and the study and result stores."""
